"""The blocks that need no training."""
