"""Measures of how far a point is from feasibility and from stationarity."""
