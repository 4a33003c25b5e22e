"""The stage that tests where an algorithm comes to rest, and may start it again."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dfo_core._engine.grid.subspace import open_directions
from dfo_core._engine.protocol import Point, Report, Steps, Stop, evaluate
from dfo_core._engine.scales.variable_scales import VariableScales
from dfo_core._engine.status import Status
from dfo_core._engine.success.check import Finding, check_minimum
from dfo_core._engine.success.probes import FIRST_STEP
from dfo_core._engine.verdict import AT_REST, check_stop
from dfo_core._numerics.arrays import Array
from dfo_core._stages.endings import Endings, expected_gain
from dfo_core._stages.fitting import measure_spread
from dfo_core._stages.scaled_run import ScaledRun
from dfo_core._stages.stage import Check, Search, Stage, Start

# The test follows a better point by itself so many times, while that is within so many probes.
_MOST_TESTS, _NEARBY = 4, 100.0
_MOST_RESTARTS = 12
# After ending on a plateau, a run begins again with steps this much shorter, so many times.
_RETREAT, _MOST_RETREATS = 16.0, 2
# So many probes that were run at other settings may be slips, and are asked for once more.
_MOST_SLIPS = 2
_SUCCESSES = (Status.CONVERGED, Status.NOISE_FLOOR)
_NOT_AS_ASKED = (
    "The points that would test x were run at other settings. Give the steps in which the "
    "variables can be set as granularity."
)


@dataclass(frozen=True)
class SuccessTest(Stage):
    """Tests the point at which the algorithm comes to rest, and lets that test decide on success.

    If it finds a better point, it starts the algorithm again from there.
    """

    ends_early: bool = False
    """Whether it also tests an iterate once the gains are small, and ends the run if that passes.
    As the budget ends, it then also repairs a far better point that just misses a constraint."""

    def _wrap(self, run: ScaledRun, inner: Search) -> Search:
        run.reports.expected_gain = partial(expected_gain, run)
        inner = replace(inner, check=partial(_check_as_asked, run, inner.check))
        return replace(inner, run=_TestedRun(run, inner, self.ends_early).steps)


def _check_as_asked(
    run: ScaledRun, check: Check, point: Point, sizes: Array, earlier: Finding | None
) -> Steps[Finding]:
    """A `Check` that grants no success on probes which the user has run at other settings."""
    moved = run.view.table.moved
    for is_last in (False, True):
        moved.used.clear()
        finding = yield from check(point, sizes, earlier)
        if not moved.used or finding.stop is None or finding.stop.status not in _SUCCESSES:
            return finding
        if is_last or len(moved.used) > _MOST_SLIPS:
            break
        moved.forget_used()
    return replace(finding, stop=Stop(Status.STALLED, _NOT_AS_ASKED))


class _TestedRun:
    def __init__(self, run: ScaledRun, inner: Search, ends_early: bool) -> None:
        self._run, self._inner = run, inner
        self._endings = Endings(run) if ends_early and run.problem.grid is None else None
        self._retreats = self._restarts = 0
        # The places on the grid from which the test has moved on.
        self._beaten: set[bytes] = set()

    def steps(self, start: Start) -> Steps[Stop]:
        if (problem := self._run.problem).pinned.any() and not open_directions(problem).size:
            fixed = Stop(Status.CONVERGED, "The kept equalities fix every variable.")
            return check_stop(problem, fixed, Report(problem.start), chosen=False)
        while self._restarts <= _MOST_RESTARTS:
            self._restarts += 1
            steps = self._inner.run(start)
            stop = yield from steps if self._endings is None else self._endings.watch(steps)
            if isinstance(stop, Finding):
                assert stop.stop is not None
                self._run.view.choose_best()
                yield (yield from _report(stop, self._run.reports.last))
                return stop.stop
            if stop.status not in AT_REST:
                return stop
            if isinstance(outcome := (yield from self._verify(stop)), Stop):
                return outcome
            start = outcome
        return Stop(
            Status.STALLED, "It comes to rest again and again where better points are near."
        )

    def _verify(self, claim: Stop) -> Steps[Stop | Start]:
        """Test where the algorithm has come to rest. Returns the verdict, or the next start."""
        run, problem, view = self._run, self._run.problem, self._run.view
        last, point = run.reports.last, run.reports.point
        if last is not None and last.point.f < point.f:
            point = yield from evaluate(last.point.x)  # It may lack only a step to feasibility.
        if self._place(point) in self._beaten:  # The algorithm's merit disagrees with the test.
            point = min(point, problem.start, key=problem.rank)
        sizes, finding = VariableScales(problem).sizes(point.x), None
        for _ in range(_MOST_TESTS):
            point = yield from evaluate(point.x)
            finding = yield from self._inner.check(point, sizes, finding)
            view.choose_best()
            if (stop := finding.stop) is not None and stop.status == Status.INFEASIBLE:
                if view.best.violation > problem.feasibility_tol:
                    return stop
                point = view.best
                continue
            yield (yield from _report(finding, last))
            if stop is not None:
                return (yield from self._conclude(stop, claim, finding))
            if finding.refutes_derivatives:
                return Stop(Status.STALLED, "The values contradict the derivatives: check jac.")
            place, moves = self._place(point), np.abs(finding.report.point.x - point.x)
            point = finding.report.point
            sizes = _resized(sizes, finding.steps, moves, point.x)
            if self._place(point) != place:
                # A grid may need many such moves. Only noise can make them go round in a circle.
                if not (finding.report.is_noisy or place in self._beaten):
                    self._restarts -= 1
                self._beaten.add(place)
                break
            if (moves > _NEARBY * finding.steps).any():
                break
        factors = np.ldexp(1.0, np.round(np.log2(sizes)).astype(int) * problem.guesses_scale)
        yield from run.restart(point.x, factors)
        return Start.BETTER_POINT

    def _conclude(self, stop: Stop, claim: Stop, finding: Finding) -> Steps[Stop | Start]:
        run, space = self._run, self._run.view.space
        if finding.plateau is not None and space.is_guess and self._retreats < _MOST_RETREATS:
            self._retreats += 1
            yield from run.restart(space.start, np.where(finding.plateau, 1 / _RETREAT, 1.0))
            return Start.SHORTER_STEPS
        if stop.status == Status.CONVERGED and claim.status == Status.NOISE_FLOOR:
            return claim
        return claim if claim.status == stop.status and not stop.detail else stop

    def _place(self, point: Point) -> bytes:
        grid = self._run.problem.grid
        return b"" if grid is None else (np.rint(grid.indices(point.x)) + 0.0).tobytes()


def check_continuous(
    run: ScaledRun, point: Point, sizes: Array, earlier: Finding | None
) -> Steps[Finding]:
    """The `Check` of a point whose variables are all continuous."""
    run.begin_test()
    steps = earlier.steps if earlier is not None and earlier.report.is_noisy else None
    circumstances = replace(run.circumstances(point), earlier_steps=steps)
    return check_minimum(run.problem, point, sizes, circumstances)


def certify(run: ScaledRun, check: Check, point: Point) -> Steps[tuple[Report, bool]]:
    """Test a point while the algorithm goes on, as `Problem.certify` says."""
    sizes, found = VariableScales(run.problem).sizes(point.x), None
    for _ in range(_MOST_TESTS):
        point = yield from evaluate(point.x)
        found = yield from check(point, sizes, found)
        run.view.choose_best()
        report = yield from _report(found, None)
        moves, point = np.abs(report.point.x - point.x), report.point
        sizes = _resized(sizes, found.steps, moves, point.x)
        if found.stop is not None or (moves > _NEARBY * found.steps).any():
            break
    assert found is not None
    if found.stop is None or found.stop.status not in run.settings.successes:
        return report, False
    run.reports.certify(found.stop.status, point.f - found.margin)
    yield from measure_spread(run, found.report.point)
    return report, True


def _report(finding: Finding, last: Report | None) -> Steps[Report]:
    """The report of a test. In noise the run returns its point, since a lower one may be luck."""
    report = finding.report
    report.point = yield from evaluate(report.point.x)
    is_floor = finding.stop is not None and finding.stop.status == Status.NOISE_FLOOR
    if last is not None and (last.is_noisy or not is_floor):
        report.noise = last.noise
    elif not is_floor:
        report.noise = None
    return report


def _resized(sizes: Array, steps: Array, moves: Array, x: Array) -> Array:
    """New sizes: larger than the probes and the move, and not far larger than clear probes."""
    shrunk = np.minimum(sizes, np.maximum(10 * steps / FIRST_STEP, 1e-3 * np.abs(x)))
    return np.maximum(shrunk, np.maximum(steps, moves / 2))
