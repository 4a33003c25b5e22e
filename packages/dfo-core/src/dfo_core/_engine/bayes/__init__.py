"""Bayesian search: one surrogate for long steps, for options and for plates."""
