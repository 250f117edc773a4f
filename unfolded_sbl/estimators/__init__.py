"""The interface of every estimator, the unfolded algorithm as one, and the check of a fit."""
