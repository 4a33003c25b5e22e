"""One evaluation: the only place where the user's objective and constraints are called."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from dfo_core._checks.arrays import as_floats
from dfo_core._numerics.arrays import Array
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.derivatives import Objective, read_gradients, read_jacobian, split_pair
from dfo_core._problem.failures import Failure
from dfo_core._problem.outputs import Cell, EvaluationFailed, NamedOutputs, NamedValue, Outputs

NO_SAMPLED_CONSTRAINTS = (
    "constraints= are functions of x alone. Return one whose mean over the samples must be <= 0 "
    "from fun, in Outputs.ineq. For one that must hold for every sample, use "
    "dfo_minimax.outer_approximation."
)
# For some constraints, by position: the limits outside of which the objective is not wanted.
Cutoffs: TypeAlias = dict[int, tuple[Array, Array]]


@dataclass(slots=True)
class Reading:
    """Raw values: a block for each constraint, then the two of `Outputs`. `None` is unread.

    For derivatives the blocks are Jacobians. For samples or a scenario there is one block, and a
    second if `fun` gives `Outputs.ineq`. `row` is its number in the table, if it has one already.
    `named`, `tolerances` and `pieces` are as in `StudyNotes`. If `fun` gives several `objectives`,
    `objective` is the first.
    """

    blocks: list[Array | None]
    objective: float = math.nan
    failure: str | None = None
    gradients: list[Array | None] | None = None
    residuals: Array | None = None
    named: tuple[Cell, ...] = ()
    row: int | None = None
    tolerances: Array | None = None
    pieces: Array | None = None
    objectives: Array | None = None

    @property
    def objective_count(self) -> int:
        return 1 if self.objectives is None else self.objectives.size


def is_outside(values: Array, limits: tuple[Array, Array]) -> bool:
    lower, upper = limits
    # A wrong length counts as outside; the normal form then reports it by name.
    return lower.size not in (1, values.size) or bool(((values < lower) | (values > upper)).any())


class Oracle:
    """Calls the functions in a safe order. It holds no state of a run, so workers can share it."""

    def __init__(
        self,
        objective: Objective,
        args: Any,
        constraints: Sequence[Constraint],
        catch: tuple[type[BaseException], ...],
        is_sampled: bool,
    ) -> None:
        self.objective, self._count, self._is_sampled = objective, len(constraints), is_sampled
        self.has_derivatives = objective.has_gradient or any(c.jac for c in constraints)
        self.args = args if isinstance(args, tuple) else (args,)
        self._catch: tuple[type[BaseException], ...] = (EvaluationFailed, *catch)
        calls = [
            (i, c, c.fun, c.kept_limits() if c.keep_feasible.any() else None)
            for i, c in enumerate(constraints)
            if c.fun is not None
        ]
        self._calls = sorted(calls, key=lambda call: call[3] is None)

    def values(self, x: Array, cutoffs: Cutoffs) -> Reading:
        reading = Reading([None] * self._count)
        try:
            if not self._calls or self._read_constraints(x, cutoffs, reading):
                self._read_objective(x, reading)
        except EvaluationFailed as failure:
            reading.failure = failure.args[0]
        return reading

    def begin(self, x: Array, cutoffs: Cutoffs) -> tuple[Reading, bool]:
        """Read the constraints at `x`, and say whether the objective is wanted there."""
        reading = Reading([None] * self._count)
        try:
            return reading, self._read_constraints(x, cutoffs, reading)
        except EvaluationFailed as failure:
            return replace(reading, failure=failure.args[0]), False

    def finish(self, x: Array, begun: Reading) -> Reading:
        """Add the objective to a reading that `begin` has given."""
        reading = Reading(begun.blocks[:])
        try:
            self._read_objective(x, reading)
        except EvaluationFailed as failure:
            reading.failure = failure.args[0]
        return reading

    def failed(self, reason: str) -> Reading:
        """The reading of a job of any kind that gave nothing."""
        return Reading([None] * self._count, failure=reason)

    def adapt(self, old: Reading, cutoffs: Cutoffs) -> Reading | None:
        """What `values` would give, from a reading under other limits; `None` if that lacks it."""
        if old.failure is not None:
            return old
        blocks: list[Array | None] = [None] * self._count
        wanted = True
        for i, _, _, kept in self._calls:
            blocks[i] = values = old.blocks[i]
            if values is None:
                return None
            if kept is not None and is_outside(values, kept):
                return Reading(blocks)
            wanted &= not (i in cutoffs and is_outside(values, cutoffs[i]))
        if not wanted:
            return Reading(blocks)
        # With the blocks of `Outputs` but no objective, `fun` was called and its value is void.
        return None if math.isnan(old.objective) and len(old.blocks) == self._count else old

    def derivatives(self, x: Array) -> Reading:
        """A derivative that fails is left out, for differences to replace."""
        reading, jac = Reading([None] * self._count), self.objective.jac
        if jac is not None and not self._is_sampled:
            with suppress(EvaluationFailed):
                reading.gradients = read_gradients(self._call("jac", jac, x, self.args))
        for i, constraint, _, _ in sorted(self._calls, key=lambda call: call[0]):
            if constraint.jac is not None:
                name = f"the Jacobian of {constraint.name}"
                with suppress(EvaluationFailed):
                    returned = self._call(name, constraint.jac, x, constraint.args)
                    reading.blocks[i] = read_jacobian(returned, name)
        return reading

    def samples(
        self, x: Array, argument: Any, size: int, gradient: bool, is_scenario: bool = False
    ) -> Reading:
        fun, jac, paired = self.objective.fun, self.objective.jac, self.objective.paired
        name, shape = ("jac", (size, x.size)) if gradient else ("fun", (size,))
        # The same samples serve several points, whatever the function does to them.
        args = (argument.copy() if isinstance(argument, np.ndarray) else argument, *self.args)
        ineq: list[Array] = []
        try:
            returned = self._call(name, jac if gradient and jac else fun, x, args)
            if paired:
                value, slopes = split_pair(returned)
                returned = slopes if gradient and slopes is not None else value
            if isinstance(returned, Outputs):
                ineq = _sampled_constraints(returned, None if is_scenario else size)
                returned = _objective_of(returned)[0]
        except EvaluationFailed as failure:
            return Reading([], failure=failure.args[0])
        values = as_floats(returned, f"the value of {name}")
        if not np.isfinite(values).all():
            return Reading([], failure=f"{name} returned {values[~np.isfinite(values)][0]}")
        if np.squeeze(values).shape != tuple(length for length in shape if length != 1):
            raise ValueError(
                f"{name} must return shape {shape} for {size} samples, not {values.shape}"
            )
        return Reading([values.reshape(shape), *ineq])

    def _call(self, name: str, fun: Callable[..., Any], x: Array, args: tuple[Any, ...]) -> Any:
        try:
            return fun(x.copy(), *args)
        except self._catch as error:
            said = str(error) if isinstance(error, EvaluationFailed) else ""
            raise EvaluationFailed(Failure(f"{name} raised {error!r}", said)) from error

    def _read_constraints(self, x: Array, cutoffs: Cutoffs, reading: Reading) -> bool:
        """Fill in the constraints, and say whether the objective may be called."""
        wanted = True
        for i, constraint, fun, kept in self._calls:
            name = constraint.name
            returned = self._call(name, fun, x, constraint.args)
            reading.blocks[i] = values = _read_values(returned, name)
            _refuse_empty_verdict(returned, constraint)
            if kept is not None and is_outside(values, kept):
                return False
            if i in cutoffs and is_outside(values, cutoffs[i]):
                wanted = False
        return wanted

    def _read_objective(self, x: Array, reading: Reading) -> None:
        if self._is_sampled:
            reading.objective = 0.0
            return
        try:
            value = self._call("fun", self.objective.fun, x, self.args)
        except EvaluationFailed as failure:
            reading.named = getattr(failure.__cause__, "named", ())
            raise
        if self.objective.paired:
            value, gradient = split_pair(value)
            reading.gradients = read_gradients(gradient)
        read_value(value, reading)


def read_value(value: Any, reading: Reading) -> None:
    """Put what `fun` has returned into `reading`. Raises `EvaluationFailed` for a failure."""
    if isinstance(value, (NamedOutputs, NamedValue)):
        reading.named, reading.tolerances, reading.pieces = value.notes
    if isinstance(value, Outputs):
        for name, part in (("Outputs.ineq", value.ineq), ("Outputs.eq", value.eq)):
            reading.blocks.append(np.empty(0) if part is None else _read_values(part, name))
        value, reading.residuals = _objective_of(value)
    if not isinstance(value, float):
        values = as_floats(value, "the value of fun")
        if not 0 < values.size == max(values.shape, default=1):
            raise ValueError(not_one_number(values.shape))
        values = values.ravel()
        is_finite = np.isfinite(values)
        reading.objectives = values if values.size > 1 and is_finite.all() else None
        value = values.item(is_finite.argmin())
    if not math.isfinite(value):
        reading.residuals = None
        raise EvaluationFailed(f"fun returned {value}")
    reading.objective = float(value)


def not_one_number(shape: tuple[int, ...]) -> str:
    return (
        f"fun must return one number, but returned shape {shape}. To return constraints or "
        "residuals, use dfo_core.Outputs. For a sequence of objectives, use "
        "dfo_directsearch.pareto_front."
    )


def _sampled_constraints(outputs: Outputs, size: int | None) -> list[Array]:
    """The block of `Outputs.ineq`, if there is one: a scenario's, or rows for `size` samples."""
    if outputs.eq is not None and np.size(outputs.eq):
        cause = "can seldom hold for every u" if size is None else "of means cannot be borne out"
        raise ValueError(
            f"fun returns Outputs.eq, but an equality {cause}. If it depends on x alone, give it "
            "in constraints=. Otherwise allow a range, as two entries of ineq."
        )
    if outputs.ineq is None or not np.size(outputs.ineq):
        return []
    if size is None:
        return [_read_values(outputs.ineq, "Outputs.ineq")]
    rows = as_floats(outputs.ineq, "Outputs.ineq")
    if rows.ndim > 2 or rows.shape[:1] != (size,):
        raise ValueError(
            f"Outputs.ineq must have shape ({size}, m) for {size} samples, not {rows.shape}"
        )
    return [_read_values(rows.ravel(), "Outputs.ineq").reshape(size, -1)]


def _objective_of(outputs: Outputs) -> tuple[Any, Array | None]:
    """The objective of an `Outputs`, and its residuals if it has any."""
    if (outputs.objective is None) == (outputs.residuals is None):
        raise TypeError(
            "Outputs needs either objective or residuals, and not both. To add a term to a fit, "
            "append its square root to the residuals."
        )
    if outputs.residuals is None:
        return outputs.objective, None
    residuals = as_floats(outputs.residuals, "Outputs.residuals").ravel()
    if not residuals.size:
        raise ValueError("Outputs.residuals is empty")
    with np.errstate(all="ignore"):
        return float(np.square(residuals).sum()), residuals


def _read_values(returned: Any, name: str) -> Array:
    # The usual case first, in plain Python, which beats NumPy on a few numbers.
    is_vector = type(returned) is np.ndarray and returned.ndim == 1 and returned.dtype.char == "d"
    if is_vector and math.isfinite(sum(returned.tolist())):
        copy: Array = returned.copy()
        return copy
    values = as_floats(returned, f"the value of {name}")
    if values.ndim > 1 and values.size != max(values.shape) and values.size:
        raise ValueError(f"{name} must give a vector, but gave shape {values.shape}")
    values = values.ravel()
    finite = np.isfinite(values)
    if not finite.all():
        raise EvaluationFailed(f"{name} returned {values[~finite][0]}")
    return values


def _refuse_empty_verdict(returned: Any, constraint: Constraint) -> None:
    """`{"type": "ineq", "fun": lambda x: x[0] > 1}` holds everywhere, since False >= 0."""
    if not isinstance(returned, float) and np.asarray(returned).dtype.char == "?":
        admits_both = (constraint.lower <= 0) & (constraint.upper >= 1)
        if constraint.restricts and admits_both.all():
            raise TypeError(
                f"{constraint.name} returned True or False, and both lie within its limits. "
                "Return the margin as a number, or use NonlinearConstraint(fun, 0.5, inf)."
            )
