"""One SQP step, which all three methods share."""
