"""The blocks that are trained."""
