"""The parameters of SZO-QQ."""

from dataclasses import dataclass

from dfo_core.engine import within


@dataclass(frozen=True)
class Parameters:
    """μ, Λ, and the factor by which a guess grows (β of Remark 3, γ of Remark 4)."""

    regularization: float = within()
    multiplier_bound: float = within()
    growth: float = within(1.0)


# The values of §6.1.
PUBLISHED = Parameters(regularization=1e-3, multiplier_bound=1.5, growth=2.0)
