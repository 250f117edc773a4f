"""Estimators by name or from a file, and back into one."""
