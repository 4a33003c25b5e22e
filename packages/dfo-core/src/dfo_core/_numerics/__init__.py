"""Dense linear algebra for the solvers: arrays in, arrays out."""
