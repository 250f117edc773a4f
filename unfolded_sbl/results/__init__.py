"""Results as rows and tables, which evaluations and trainings both write."""
