"""The interface of every estimator; finding one by name, saving it, and checking its fit."""
