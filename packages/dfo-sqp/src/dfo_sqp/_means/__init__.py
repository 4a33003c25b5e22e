"""The search under limits on means, by regression on rounds of common random numbers."""
