"""The outer loop of Algorithm 2, and the design that it returns."""
