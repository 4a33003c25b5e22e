"""The problem that an algorithm is given, and its restart at another point or in other scales."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dfo_core._engine.method import Traits
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Steps, evaluate
from dfo_core._engine.success.check import Circumstances
from dfo_core._engine.success.probes import Limits
from dfo_core._evaluations.planner import Planner
from dfo_core._evaluations.sources import Earlier
from dfo_core._evaluations.view import View
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.quadratic_fit import Quadratics
from dfo_core._problem.options import Settings
from dfo_core._stages.reports import Reports

# Under a loose `tol` the finest step is this share of it, up to a length that biases no slope.
_LOOSE, _FINEST, _COARSEST = 1e-6, 0.01, 1e-3


class ScaledRun:
    """`problem` is what the algorithm was last started with.

    `make_problem` knows the fields that do not depend on the start and the scales. A run
    `is_tested` if the test for success gives its verdict. `models` are those of the outputs about
    the start, if a stage has found that they predict well. Gains and moves are measured from the
    point in `first_row`.
    """

    def __init__(
        self,
        method: Traits,
        settings: Settings,
        view: View,
        reports: Reports,
        make_problem: Callable[..., Problem],
        earlier: Earlier,
        is_tested: bool,
        planner: Planner,
    ) -> None:
        self.planner = planner
        self.method, self.settings, self.view, self.reports = method, settings, view, reports
        self._make_problem, self.is_tested = make_problem, is_tested
        self.earlier, self.first_row = earlier, view.rows[0]
        self.models: Quadratics | None = None
        self._doubtful: list[range] = []
        self.problem = self._describe(view.point(0))

    def restart(self, x: Array, factors: Array, sizes: Array | None = None) -> Steps[None]:
        """Start from `x`, with the scales times `factors` and outputs of these typical `sizes`."""
        space, scales = self.view.space, self.view.scales
        before = scales.factors
        if (grid := space.grid) is not None:  # No scale is below a step of the grid.
            factors = np.maximum(factors, 2 ** np.round(np.log2(grid.spacing(x))))
            factors = np.where(grid.nominal, 1.0, factors)
        space.set_scale(space.scale * factors)
        if sizes is not None:
            scales.normalize(sizes)
        self.reports.rescale(factors, scales.factors / before)
        self.view.choose_best()
        self.models = None
        self.problem = self._describe((yield from evaluate(x / factors)))

    def doubt(self, rows: range) -> None:
        """Let these reused rows guide the algorithm, but no test."""
        self._doubtful.append(rows)

    def begin_test(self) -> None:
        while self._doubtful:
            self.view.drop_guides(self._doubtful.pop())

    def skip_algorithm(self) -> None:
        """Describe the run as if an algorithm had led from the first point to the best."""
        self.problem = replace(self.problem, start=self.view.at(self.first_row))

    def add_curvatures(self, curvatures: Array) -> None:
        self.problem = replace(self.problem, curvatures=curvatures)

    def circumstances(self, point: Point) -> Circumstances:
        """What a test of `point` must know of the run."""
        problem, method, first = self.problem, self.method, self.view.point(0)
        holds = (first.c < 0) | (point.c < 0) | method.yes_no
        yes_no = ~problem.linear & ~problem.is_equality & method.yes_no
        stated, last, measured = method.stated_noise, self.reports.last, None
        if last is not None and last.is_noise_measured and np.array_equal(last.point.x, point.x):
            measured = None if last.noise is None else last.noise[0]
        return Circumstances(
            self.view.at(self.first_row),
            Limits(holds[: problem.n_ineq] & method.barrier, yes_no),
            None if stated is None else problem.per_output(stated, "noise"),
            self.view.scales.fit_tolerances,
            measured,
            forget=self.view.forget,
        )

    def _describe(self, start: Point) -> Problem:
        view, space = self.view, self.view.space
        form, factors, scale = view.goals.form, view.scales.factors, space.scale
        linear = form.linear.copy()
        if space.logs.is_used:
            is_bent = form.linear_jacobian(space.x0.size)[:, space.is_logarithmic].any(axis=1)
            linear[form.linear] = ~is_bent

        def linear_jacobian() -> Array:
            rows = form.linear_jacobian(space.x0.size)[linear[form.linear]][:, space.free]
            return rows * scale * factors[1:][linear, None]

        def per_output(given: Any, name: str) -> Array:
            return form.from_outputs(given, name) * factors

        tol = self.settings.tol_at(scale)
        return self._make_problem(
            start=start,
            lower=space.lower,
            upper=space.upper,
            n_ineq=form.n_ineq,
            keep_feasible=form.keep_feasible,
            linear=linear,
            linear_jacobian=linear_jacobian,
            feasibility_tol=view.goals.tolerance,
            own_tolerances=view.scales.tolerances,
            grid=space.grid,
            scale=scale,
            logarithmic=space.is_logarithmic[space.free] if space.logs.is_used else None,
            guesses_scale=space.is_guess,
            free=space.free,
            to_user=space.to_user,
            per_output=per_output,
            to_outputs=lambda rows: form.to_outputs(rows / factors),
            value_scale=1 / float(factors[0]),
            tol=tol,
            finest_step=min(_FINEST * tol, _COARSEST) * (self.is_tested and tol > _LOOSE),
            archive=view,
            goes_on=self.earlier.is_any,
        )
