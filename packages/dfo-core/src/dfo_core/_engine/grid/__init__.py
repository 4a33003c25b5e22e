"""Variables that take only the values of a grid: steps on it, and its test for success."""
