"""Sequential quadratic programming for smooth problems: exact, noisy or sampled."""

from dfo_sqp._burke_han import burke_han
from dfo_sqp._rsqp import rsqp
from dfo_sqp._stochastic_sqp import stochastic_sqp

__all__ = ["burke_han", "rsqp", "stochastic_sqp"]
