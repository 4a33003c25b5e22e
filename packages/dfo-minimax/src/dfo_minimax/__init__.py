"""Worst-case design: minimise over `x` the maximum over `u` of a black box."""

import sys

from dfo_minimax._outer_approximation import outer_approximation
from dfo_minimax._uncertainty.sets import Ball, Box, Scenarios, UncertaintySet

__all__ = ["Ball", "Box", "Scenarios", "UncertaintySet", "outer_approximation"]

# Earlier pickles of the sets name this module.
sys.modules[f"{__name__}._sets"] = sys.modules[__name__]
