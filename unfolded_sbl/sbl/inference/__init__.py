"""The posterior, the state that holds it, and the estimate that is read from it."""
