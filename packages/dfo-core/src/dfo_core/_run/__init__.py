"""The driver of a run, and the calls that make one: `solve`, ask/tell and the checks."""
