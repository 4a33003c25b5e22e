"""What wraps an algorithm: the choice of scales, steps on a grid, the test for success."""
