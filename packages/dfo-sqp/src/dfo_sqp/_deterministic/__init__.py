"""The loop of `rsqp` and `burke_han`, with its handling of noise and failed steps."""
