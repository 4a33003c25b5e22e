"""The designs tried so far, and the way to their values by scenario."""
