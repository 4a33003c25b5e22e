"""Proving from the user's constants that a point is safe, before it is sampled."""
