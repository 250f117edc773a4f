"""Paths that can be published: counted, refined, and with their standard errors."""
