"""A trust-region descent on models of the known rows, for as long as they predict new values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dfo_core._engine.informed.model_step import model_step
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Report, Steps, evaluate
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.likeliest_fit import fit_likeliest
from dfo_core._numerics.quadratic_fit import Quadratics

# A fit takes the nearest rows: so many per variable and per coefficient, and at most so many.
_PER_VARIABLE, _PER_COEFFICIENT, _MOST_ROWS = 8, 3, 400
# A step is poor or good by these shares of the gain that the models have promised.
_POOR, _GOOD = 0.1, 0.7
_FIRST_RADIUS = 0.5
# It gives up after so many poor steps per variable, or so many of any kind.
_MOST_POOR, _MOST_STEPS = 2, 30
# A direction is unexplored if the ways to all rows have less than this share in it.
_UNEXPLORED = 1e-3
# Points within this share of the variables' sizes have the same models.
_SAME_PLACE = 1e-2


@dataclass(frozen=True, eq=False)
class Known:
    """Points with their `Point.values`, which are not finite where they were not obtained."""

    xs: Array
    values: Array
    is_doubtful: Mask
    """Which are from a source whose values are rounded, noisy or wrong."""


class InformedDescent:
    """`near(x, count)` gives the rows around a point. `barrier` is as in `evaluate`.

    The centre may be a row that this run has not evaluated. Variables on a grid are held.
    """

    def __init__(
        self, problem: Problem, near: Callable[[Array, int], Known], barrier: Mask | None
    ) -> None:
        self._problem, self._near, self._barrier = problem, near, barrier
        best, size = problem.archive.best, problem.start.x.size
        self._x, self._values, self._radius = best.x, best.values, _FIRST_RADIUS
        coefficients, most = (size + 1) * (size + 2) // 2, max(_MOST_ROWS, 2 * size)
        self._count = min(_PER_VARIABLE * (size + 1), _PER_COEFFICIENT * coefficients, most)
        self._units = np.minimum(np.maximum(np.abs(best.x), 1.0), problem.widths)
        self._held = np.zeros(size, bool) if problem.grid is None else problem.grid.mask
        self._firm, self._centres = problem.firm(barrier), {best.x.tobytes()}
        # The price of each constraint's violation, and how far inside a firm one the steps aim.
        self._prices, self._margins = np.zeros((2, best.c.size))
        self._rest: Quadratics | None = None

    def run(self) -> Steps[None]:
        """Descend until the models see no gain, or too many steps have been poor."""
        problem, size, poor = self._problem, self._x.size, 0
        for _ in range(0 if self._held.all() else _MOST_STEPS * (size + 1)):
            # The archive measures distances in other units, so it is asked for more than is used.
            nearby = self._near(self._x, 3 * self._count)
            known, of_objective = self._usable(nearby, slice(None)), self._usable(nearby, slice(1))
            if poor > _MOST_POOR * (size + 1) or len(of_objective.xs) <= size:
                return
            if (probe := self._unexplored(known)) is not None:
                yield from evaluate(probe, self._barrier)
                poor += 1
                continue
            models = self._models(known, of_objective)
            if models is None or (step := self._step(models)) is None:
                return
            if self._move_to_better(known):
                continue
            promise = float(self._merit(self._values) - self._merit(models.at(step)[0]))
            length = float(np.abs(step / self._units).max())
            if length < problem.tol or not promise > self._negligible_gain():
                yield from evaluate(self._x, self._barrier)
                self._rest = models if self._is_feasible() and length < self._radius else None
                return
            if self._is_near_failure(nearby, self._x + step):
                self._radius = length / 2
                continue
            poor += (yield from self._try(step, length, promise)) < _POOR
            yield Report(problem.archive.best)

    def models_at_rest(self, x: Array) -> Quadratics | None:
        """The models about `x`, if the descent has come to rest there."""
        is_there = (np.abs(x - self._x) <= _SAME_PLACE * self._units).all()
        return self._rest.about(x - self._x) if self._rest is not None and is_there else None

    def _try(self, step: Array, length: float, promise: float) -> Steps[float]:
        """Evaluate a step, and adapt the centre and the radius. Returns its share of `promise`."""
        problem = self._problem
        trial = yield from evaluate(problem.move(self._x, step), self._barrier)
        crossed = np.where(self._firm, np.fmax(trial.c, 0.0), 0.0)
        if trial.f == np.inf and not trial.failed and 0 < crossed.sum() < np.inf:
            self._margins += 2 * crossed
            return 0.0
        ratio = float(self._merit(self._values) - self._merit(trial.values)) / promise
        if ratio > 0:
            self._x, self._values, self._margins = trial.x, trial.values, self._margins / 4
            self._units = np.maximum(self._units, np.minimum(np.abs(trial.x), problem.widths))
        if ratio < _POOR:
            self._radius = length / 2
        elif ratio > _GOOD:
            self._radius = max(self._radius, 2 * length)
        return ratio

    def _merit(self, values: Array) -> Array:
        """The objective plus the priced violations, of one row of values or of each."""
        merits = values[..., 0] + self._problem.violations(values[..., 1:]) @ self._prices
        return np.where(np.isnan(merits), np.inf, merits)

    def _is_feasible(self) -> bool:
        """With room to spare, since the tolerances may yet be tightened."""
        problem = self._problem
        return bool((problem.violations(self._values[1:]) <= problem.tolerances / 10).all())

    def _negligible_gain(self) -> float:
        f = float(self._values[0])
        gain = max(abs(self._problem.start.f - f), 1e-3 * abs(f))
        return self._problem.tol * gain if self._is_feasible() else 0.0

    def _usable(self, known: Known, outputs: slice) -> Known:
        """The rows for a fit of these `outputs`, the nearest first."""
        values = known.values[:, outputs]
        lengths = np.linalg.norm((known.xs - self._x) / self._units, axis=1)
        usable = np.flatnonzero((lengths > 1e-12) & np.isfinite(values.sum(axis=1) + lengths))
        rows = usable[np.argsort(lengths[usable])][: self._count]
        return Known(known.xs[rows], values[rows], known.is_doubtful[rows])

    def _unexplored(self, known: Known) -> Array | None:
        """A point in a direction that is open and that no row has taken, if there is one."""
        problem, units = self._problem, self._units
        closed = problem.linear_jacobian()[problem.pinned[problem.linear]] * units
        ways = np.vstack([(known.xs - self._x) / units, closed, np.diag(self._held * 1.0)])
        ways /= np.linalg.norm(ways, axis=1, keepdims=True) + 1e-300
        _, shares, directions = np.linalg.svd(ways, full_matrices=False)
        if shares[-1] > _UNEXPLORED:
            return None
        step = self._radius / 4 * directions[-1] * units * ~self._held
        ends = [problem.move(self._x, step), problem.move(self._x, -step)]
        return max(ends, key=lambda end: abs((end - self._x) / units @ directions[-1]))

    def _models(self, known: Known, of_objective: Known) -> Quadratics | None:
        """The objective gets a fit of its own if some of its rows lack the constraints."""
        problem = self._problem
        if not len(known.xs) or (models := self._fit(known)) is None:
            return None
        if not np.array_equal(known.xs, of_objective.xs) and (own := self._fit(of_objective)):
            models.gradients[0], models.hessians[0] = own.gradients[0], own.hessians[0]
        linear = 1 + np.flatnonzero(problem.linear)
        models.gradients[linear], models.hessians[linear] = problem.linear_jacobian(), 0.0
        return models

    def _fit(self, known: Known) -> Quadratics | None:
        steps, values = (known.xs - self._x) / self._units, self._values[: known.values.shape[1]]
        fit = fit_likeliest(steps, known.values - values, values, known.is_doubtful)
        return fit and _stretched(fit, 1 / self._units)

    def _step(self, models: Quadratics) -> Array | None:
        """The step within the radius and the bounds. It also sets the prices."""
        problem, units, reach = self._problem, self._units, self._radius * ~self._held
        below, above = (problem.lower - self._x) / units, (problem.upper - self._x) / units
        box = np.maximum(below, -reach), np.minimum(above, reach)
        aimed = Quadratics(
            models.values + np.append(0.0, self._margins), models.gradients, models.hessians
        )
        if (found := model_step(problem, _stretched(aimed, units), box, self._firm)) is None:
            return None
        step, self._prices = found
        return step * units

    def _move_to_better(self, known: Known) -> bool:
        """Make a row of lower merit the centre, if it may be trusted and has not been that yet."""
        problem, xs = self._problem, known.xs
        is_allowed = ((xs >= problem.lower) & (xs <= problem.upper)).all(axis=1)
        is_allowed &= (xs == self._x)[:, self._held].all(axis=1) & ~known.is_doubtful
        is_allowed &= ~problem.violations(known.values[:, 1:])[:, self._firm].any(axis=1)
        merits = np.where(is_allowed, self._merit(known.values), np.inf)
        x, values = xs[merits.argmin()], known.values[merits.argmin()]
        if merits.min() >= self._merit(self._values) or x.tobytes() in self._centres:
            return False
        self._x, self._values = x, values
        self._centres.add(x.tobytes())
        return True

    def _is_near_failure(self, known: Known, x: Array) -> bool:
        """Whether the nearest known point gave no objective, and no constraint tells why."""
        values = known.values[np.linalg.norm((known.xs - x) / self._units, axis=1).argmin()]
        return bool(values[0] == np.inf and not (values[1:][self._firm] > 0).any())


def _stretched(models: Quadratics, units: Array) -> Quadratics:
    """The same models, of steps that are measured in `units`."""
    hessians = models.hessians * np.outer(units, units)
    return Quadratics(models.values, models.gradients * units, hessians)
