"""The front of several objectives: steps into its gaps, by a surrogate or by a local run."""
