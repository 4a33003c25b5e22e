"""The sets in which `u` may lie."""
