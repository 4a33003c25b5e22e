"""Objectives that are sums of squares: the residuals' Jacobian, and the covariance."""
