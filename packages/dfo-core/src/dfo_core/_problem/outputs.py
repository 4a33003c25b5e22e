"""What a user's function can give besides a plain number."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from dfo_core._numerics.arrays import Array

# The value of one of a study's outputs.
Cell: TypeAlias = float | Array


@dataclass(frozen=True)
class Outputs:
    """The objective and the constraints from one simulation.

    Return it from `fun` in place of a number. It combines with `constraints`.

    Attributes
    ----------
    objective
        The value to minimise, or for `pareto_front` a sequence of them.
        Give either this or `residuals`.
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


class StudyNotes(NamedTuple):
    """What a study tells besides the objective and the constraints.

    `named` are its outputs, for the journal. `tolerances` has one for each constraint, or NaN.
    The objective is the largest of the `pieces`.
    """

    named: tuple[Cell, ...] = ()
    tolerances: Array | None = None
    pieces: Array | None = None


@dataclass(frozen=True)
class NamedOutputs(Outputs):
    """The `Outputs` of a study."""

    notes: StudyNotes = StudyNotes()  # noqa: RUF009  (it cannot change)


class NamedValue(float):
    """The objective of a study without limits."""

    notes = StudyNotes()


class EvaluationFailed(Exception):  # noqa: N818  (an outcome, not an error of the program)
    """Raise it in an objective or a constraint to mark the point as failed; the run goes on."""

    __module__ = "dfo_core"


class FormulaFailed(EvaluationFailed):
    """A study's formula has no value. The outputs that were read, `named`, are still kept."""

    def __init__(self, reason: str, named: tuple[Cell, ...] = ()) -> None:
        super().__init__(reason)
        self.named = named
