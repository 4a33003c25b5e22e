"""Runs an algorithm between the choice of its scales and the test for success."""

from dataclasses import replace
from typing import Any

import numpy as np

from dfo_core._engine.fits.covariance import measure_fit
from dfo_core._engine.grid.check import GridCheck
from dfo_core._engine.grid.descent import descend_on_grid
from dfo_core._engine.grid.following import Follower
from dfo_core._engine.grid.subspace import open_directions
from dfo_core._engine.method import Method
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Report, Steps, Stop, evaluate
from dfo_core._engine.scales.calibration import calibrate
from dfo_core._engine.scales.variable_scales import VariableScales
from dfo_core._engine.status import Status
from dfo_core._engine.success.check import FIRST_STEP, Circumstances, Finding, check_minimum
from dfo_core._engine.success.probes import Limits
from dfo_core._engine.verdict import AT_REST, check_stop
from dfo_core._numerics.arrays import Array
from dfo_core._problem.options import Settings
from dfo_core._problem.oracle import Oracle
from dfo_core._run.result_builder import ResultBuilder

# The test follows a better point by itself so many times, while that is within so many probes.
_MOST_TESTS, _NEARBY = 4, 100.0
_MOST_RESTARTS = 12
# After ending on a plateau, a run begins again with steps this much shorter, so many times.
_RETREAT, _MOST_RETREATS = 16.0, 2


class Runner:
    """`problem` is what the algorithm was last started with."""

    def __init__(
        self,
        method: Method,
        builder: ResultBuilder,
        settings: Settings,
        oracle: Oracle,
        rng: np.random.Generator,
        workers: int,
    ) -> None:
        self._method, self._builder, self._settings = method, builder, settings
        self._space, self._log, self._oracle = builder.space, builder.log, oracle
        self._rng, self._workers = rng, workers
        self.problem = self._describe(self._log.point(0))
        self._retreats = self._restarts = 0
        self._grid_check = method.continuous and GridCheck(method.continuous)
        # The places on the grid from which the test has moved on.
        self._beaten: set[bytes] = set()

    def steps(self) -> Steps[Stop]:
        method, builder = self._method, self._builder
        if not (self.problem.start.x.size or self._log.is_sampled or method.safe):
            fixed = Stop(Status.CONVERGED, "The bounds fix every variable.")
            return check_stop(self.problem, fixed, Report(self.problem.start), chosen=False)
        if method.verifies and self.problem.pinned.any() and not open_directions(self.problem).size:
            fixed = Stop(Status.CONVERGED, "The kept equalities fix every variable.")
            return check_stop(self.problem, fixed, Report(self.problem.start), chosen=False)
        if method.calibrates and not method.safe:
            yield from self._calibrate(self._space.is_guess)
        while self._restarts <= _MOST_RESTARTS:
            self._restarts += 1
            stop = yield from self._descend()
            if not (method.verifies and stop.status in AT_REST):
                last = builder.last or Report(self.problem.start)
                return check_stop(self.problem, stop, last, builder.is_chosen)
            if (verdict := (yield from self._verify(stop))) is not None:
                return verdict
        return Stop(
            Status.STALLED, "It comes to rest again and again where better points are near."
        )

    def _descend(self) -> Steps[Stop]:
        method, problem = self._method, self.problem
        if problem.grid is None or method.searches_grid or method.continuous is None:
            return method.algorithm(problem)
        limits = self._circumstances(problem.start).limits
        return descend_on_grid(Follower(problem, method.continuous, limits))

    def _check(self, point: Point, sizes: Array, earlier: Finding | None) -> Steps[Finding]:
        problem, run, last = self.problem, self._circumstances(point), self._builder.last
        if problem.grid is None or self._grid_check is None:
            steps = earlier.steps if earlier is not None and earlier.report.is_noisy else None
            return check_minimum(problem, point, sizes, replace(run, earlier_steps=steps))
        noise = 0.0 if last is None or last.noise is None else float(last.noise[0, 0])
        return self._grid_check.run(problem, point, sizes, run, noise)

    def _calibrate(self, rescales: bool) -> Steps[None]:
        before = self._log.scales.factors
        found = yield from calibrate(self.problem, self._method, rescales)
        yield from self._restart(self.problem.start.x, found.factors, found.sizes)
        if found.curvatures is not None:
            units = np.outer(self._log.scales.factors / before, found.factors**2)
            self.problem = replace(self.problem, curvatures=found.curvatures * units)

    def _restart(self, x: Array, factors: Array, sizes: Array | None = None) -> Steps[None]:
        """Start from `x`, with the scales times `factors` and outputs of these typical `sizes`."""
        space, scales = self._space, self._log.scales
        before = scales.factors
        if (grid := space.grid) is not None:  # No scale is below a step of the grid.
            factors = np.maximum(factors, 2 ** np.round(np.log2(grid.spacing(x))))
        space.set_scale(space.scale * factors)
        if sizes is not None:
            scales.normalize(sizes)
        self._builder.rescale(factors, scales.factors / before)
        self._log.choose_best()
        self.problem = self._describe((yield from evaluate(x / factors)))

    def _verify(self, claim: Stop) -> Steps[Stop | None]:
        """Test where the algorithm has come to rest. `None` if it is to start again."""
        problem, builder = self.problem, self._builder
        last, point = builder.last, builder.point
        if last is not None and last.point.f < point.f:
            point = yield from evaluate(last.point.x)  # It may lack only a step to feasibility.
        if self._place(point) in self._beaten:  # The algorithm's merit disagrees with the test.
            point = min(point, problem.start, key=problem.rank)
        sizes, finding = VariableScales(problem).sizes(point.x), None
        for _ in range(_MOST_TESTS):
            point = yield from evaluate(point.x)
            finding = yield from self._check(point, sizes, finding)
            self._log.choose_best()
            best, stop = self._log.best, finding.stop
            if stop is not None and stop.status == Status.INFEASIBLE:
                if best.violation > problem.feasibility_tol:
                    return stop
                point = best
                continue
            yield (yield from self._report(finding, last))
            if stop is not None:
                if (stop := (yield from self._conclude(stop, claim, finding))) is not None:
                    yield from self._measure_fit(finding)
                return stop
            if finding.refutes_derivatives:
                return Stop(Status.STALLED, "The values contradict the derivatives: check jac.")
            place, moves = self._place(point), np.abs(finding.report.point.x - point.x)
            point = finding.report.point
            sizes = _resized(sizes, finding.steps, moves, point.x)
            if self._place(point) != place:
                # A grid may need many such moves. Only noise can make them go round in a circle.
                self._restarts -= not (finding.report.is_noisy or place in self._beaten)
                self._beaten.add(place)
                break
            if (moves > _NEARBY * finding.steps).any():
                break
        factors = np.ldexp(1.0, np.round(np.log2(sizes)).astype(int) * self._space.is_guess)
        yield from self._restart(point.x, factors)
        if self._method.normalizes:
            yield from self._calibrate(rescales=False)
        return None

    def _place(self, point: Point) -> bytes:
        grid = self.problem.grid
        return b"" if grid is None else (np.rint(grid.indices(point.x)) + 0.0).tobytes()

    def _certify(self, point: Point) -> Steps[tuple[Report, bool]]:
        sizes, found = VariableScales(self.problem).sizes(point.x), None
        for _ in range(_MOST_TESTS):
            point = yield from evaluate(point.x)
            found = yield from self._check(point, sizes, found)
            self._log.choose_best()
            report = yield from self._report(found, None)
            moves, point = np.abs(report.point.x - point.x), report.point
            sizes = _resized(sizes, found.steps, moves, point.x)
            if found.stop is not None or (moves > _NEARBY * found.steps).any():
                break
        assert found is not None
        if found.stop is None or found.stop.status not in self._builder.successes:
            return report, False
        self._builder.certified = found.stop.status, point.f - found.margin
        yield from self._measure_fit(found)
        return report, True

    def _measure_fit(self, finding: Finding) -> Steps[None]:
        if (point := finding.report.point).residuals is not None:
            barrier = self._circumstances(point).limits.barrier
            fit = yield from measure_fit(self.problem, point, finding.steps, barrier)
            self._builder.add_measured(fit)

    def _report(self, finding: Finding, last: Report | None) -> Steps[Report]:
        """In noise the run returns the tested point, since a lower value may be mere luck."""
        report = finding.report
        report.point = yield from evaluate(report.point.x)
        is_floor = finding.stop is not None and finding.stop.status == Status.NOISE_FLOOR
        if last is not None and (last.is_noisy or not is_floor):
            report.noise = last.noise
        elif not is_floor:
            report.noise = None
        return report

    def _conclude(self, stop: Stop, claim: Stop, finding: Finding) -> Steps[Stop | None]:
        if finding.plateau is not None and self._space.is_guess and self._retreats < _MOST_RETREATS:
            self._retreats += 1
            yield from self._restart(
                self._space.start, np.where(finding.plateau, 1 / _RETREAT, 1.0)
            )
            return None
        if stop.status == Status.CONVERGED and claim.status == Status.NOISE_FLOOR:
            return claim
        return claim if claim.status == stop.status and not stop.detail else stop

    def _circumstances(self, point: Point) -> Circumstances:
        problem, method, split = self.problem, self._method, self.problem.n_ineq
        first = self._log.point(0)
        holds = (first.c < 0) | (point.c < 0) | method.yes_no
        yes_no = ~problem.linear & ~problem.is_equality & method.yes_no
        stated, last, measured = method.stated_noise, self._builder.last, None
        if last is not None and last.is_noise_measured and np.array_equal(last.point.x, point.x):
            measured = None if last.noise is None else last.noise[0]
        return Circumstances(
            first,
            Limits(holds[:split] & method.barrier, yes_no),
            None if stated is None else problem.per_output(stated, "noise"),
            self._log.scales.fit_tolerances,
            measured,
        )

    def _describe(self, start: Point) -> Problem:
        log, space, settings = self._log, self._space, self._settings
        form, factors, scale = log.form, log.scales.factors, space.scale

        linear = form.linear.copy()
        if space.logs.is_used:
            linear[form.linear] = ~form.linear_jacobian(space.x0.size)[:, space.is_logarithmic].any(
                axis=1
            )

        def linear_jacobian() -> Array:
            rows = form.linear_jacobian(space.x0.size)[linear[form.linear]][:, space.free]
            return rows * scale * factors[1:][linear, None]

        def per_output(given: Any, name: str) -> Array:
            return form.from_outputs(given, name) * factors

        return Problem(
            start=start,
            lower=space.lower,
            upper=space.upper,
            n_ineq=form.n_ineq,
            keep_feasible=form.keep_feasible,
            linear=linear,
            pinned=form.rows_of(log.kept_linear.pinned),
            linear_jacobian=linear_jacobian,
            feasibility_tol=settings.feasibility_tol,
            own_tolerances=log.scales.tolerances,
            grid=space.grid,
            scale=scale,
            logarithmic=space.is_logarithmic[space.free] if space.logs.is_used else None,
            guesses_scale=space.is_guess,
            free=space.free,
            to_user=space.to_user,
            per_output=per_output,
            to_outputs=lambda rows: form.to_outputs(rows / factors),
            value_scale=1 / float(factors[0]),
            tol=settings.tol_at(scale),
            has_gradient=self._oracle.objective.has_gradient,
            has_derivatives=self._oracle.has_derivatives,
            remaining=lambda: settings.maxfev - log.history.spent + log.outage_cost,
            workers=self._workers,
            rng=self._rng,
            archive=log,
            residual_slopes=log.residual_slopes,
            certify=self._certify,
        )


def _resized(sizes: Array, steps: Array, moves: Array, x: Array) -> Array:
    """A variable is larger than its probes and its move, and not far larger than clear probes."""
    shrunk = np.minimum(sizes, np.maximum(10 * steps / FIRST_STEP, 1e-3 * np.abs(x)))
    return np.maximum(shrunk, np.maximum(steps, moves / 2))
