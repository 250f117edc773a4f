"""Monte Carlo evaluation, tables and plots."""
