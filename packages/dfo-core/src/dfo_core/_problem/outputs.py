"""What a user's function can give besides a plain number."""

from dataclasses import dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Outputs:
    """The objective and the constraints from one simulation.

    Return it from `fun` in place of a number. It combines with `constraints`.

    Attributes
    ----------
    objective
        The value to minimise. Give either this or `residuals`.
    ineq
        Values that must be `<= 0`. This is the opposite sign of SciPy's `"ineq"` dicts.
    eq
        Values that must be `== 0`.
    residuals
        The misfits of a model, in an array of any shape. The objective is the sum of their squares,
        and the result gains `stderr`, `covariance` and the other fields of a fit.
    """

    __module__ = "dfo_core"
    objective: ArrayLike | None = None
    ineq: ArrayLike | None = None
    eq: ArrayLike | None = None
    residuals: ArrayLike | None = None


@dataclass(frozen=True)
class NamedOutputs(Outputs):
    """`Outputs` with the values that a study read from its program, for a journal's reports."""

    named: tuple[float, ...] = ()


class NamedValue(float):
    """An objective with the values that a study read from its program."""

    named: tuple[float, ...] = ()


class EvaluationFailed(Exception):  # noqa: N818  (an outcome, not an error of the program)
    """Raise it in an objective or a constraint to mark the point as failed; the run goes on."""

    __module__ = "dfo_core"
