"""The values evaluated so far, by design and by scenario."""
