"""The loop of `stochastic_sqp`, and its estimates from samples."""
