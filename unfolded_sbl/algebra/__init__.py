"""Atoms, their products and the posterior of their gains: the linear algebra that every fit stands on."""
