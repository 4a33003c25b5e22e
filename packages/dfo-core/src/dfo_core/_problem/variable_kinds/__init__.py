"""Variables that are whole numbers, multiples of a step, or searched by their logarithm."""
