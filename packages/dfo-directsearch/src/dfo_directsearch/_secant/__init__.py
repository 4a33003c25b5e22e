"""Quasi-Newton steps on differences, for many variables and for kinks."""
