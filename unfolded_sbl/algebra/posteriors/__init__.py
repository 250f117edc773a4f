"""The posterior of the weights, in three forms that give the same quantities."""
