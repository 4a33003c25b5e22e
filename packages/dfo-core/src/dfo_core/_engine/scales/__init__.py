"""How large each variable and each output is: tried out at the start, and followed in the run."""
