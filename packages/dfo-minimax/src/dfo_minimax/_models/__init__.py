"""Local models of the function, in `x` or in `u`, from past evaluations."""
