"""Telling an outage, in which every point fails, from points that fail by their own fault."""
