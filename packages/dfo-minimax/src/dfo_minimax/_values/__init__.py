"""The values that are paid for, by design and by scenario."""
