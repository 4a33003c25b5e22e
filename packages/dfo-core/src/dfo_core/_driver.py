"""The one loop between every algorithm and whatever evaluates its points."""

import contextvars
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dfo_core._arrays import Array
from dfo_core._calibration import calibrate
from dfo_core._constraints import Constraint, read_constraints
from dfo_core._criticality import box_decrease
from dfo_core._history import History
from dfo_core._ledger import Job, Ledger
from dfo_core._monitor import ProgressBar, read_callback
from dfo_core._options import Options, drop_derivatives, read_settings
from dfo_core._oracle import Oracle, Reading
from dfo_core._protocol import Method, Point, Problem, Report, Request, Steps, Stop
from dfo_core._result import Result
from dfo_core._space import Space
from dfo_core._status import MESSAGES, Status
from dfo_core._verdict import confirm, is_unbounded

# An algorithm that asks only for known points would outlast every budget. Halving a step from
# the largest float to the smallest takes about 2,100 rounds, so this many is a cycle.
_MOST_IDLE_ROUNDS = 5000


def solve(method: Method, fun: Callable[..., Any], x0: Any, args: Any, options: Options) -> Result:
    """Check the user's input, run `method` on it, and return the result."""
    run = Run(method, x0, options)
    run.complete(drop_derivatives(method.name, fun, options), args)
    return run.result()


class Run:
    """A run as a state machine: `ask` for a batch of jobs, `tell` their readings in order."""

    def __init__(self, method: Method, x0: Any, options: Options) -> None:
        self._method = method
        self.space = Space(x0, options.get("bounds"), options.get("x_scale"))
        self._calibrates = options.get("x_scale") is None
        self._settings = read_settings(options, self.space.x0.size, method.default_tol)
        self._constraints = read_constraints(options.get("constraints"), self.space.x0.size)
        if method.keeps_linear:
            self._constraints = [constraint.kept_if_linear() for constraint in self._constraints]
        _refuse_unsupported(method, self.space, self._constraints)
        self._callback = read_callback(options.get("callback"))
        self.ledger = Ledger(self.space, self._constraints, self._settings.feasibility_tol)
        # Algorithms compute with infinities freely, while the user's functions keep their own
        # NumPy error settings. NumPy holds those in a context variable.
        self._quiet = contextvars.copy_context()
        self._quiet.run(np.seterr, all="ignore")
        self._deadline = time.monotonic() + self._settings.maxtime
        self._bar: ProgressBar | None = None
        self._problem: Problem | None = None
        self._steps: Steps[Stop] | None = None
        self._batch: list[Point | Job] | None = None
        self._jobs = [self.ledger.first_job()]
        self._report: Report | None = None
        self._estimate: tuple[Array, Array] | None = None
        self._nit = self._idle = 0
        self._stop: Stop | None = None

    def complete(self, fun: Callable[..., Any], args: Any) -> None:
        """Evaluate the jobs one after another, until the run ends."""
        oracle = Oracle(fun, args, self._constraints, self._settings.catch)
        if self._settings.progress:
            self._bar = ProgressBar(self._method.name, self._settings.maxfev)
        try:
            while jobs := self.ask():
                for job in jobs:
                    try:
                        self.tell(job, oracle(job.x, job.gate))
                    except BaseException as error:
                        self.ledger.record_error(job, error)
                        raise
                    if self._stop is not None:
                        break
        except BaseException as error:
            self._stop = Stop(Status.INTERRUPTED)
            # Not `setattr`, which an exception that is a frozen dataclass refuses.
            vars(error)["dfo_result"] = self.result()
            raise
        finally:
            if self._bar is not None:
                self._bar.close()

    def ask(self) -> list[Job]:
        """The next independent jobs that fit the budget; none when the run has ended."""
        while self._stop is None and not self._jobs:
            report = self._quiet.run(self._advance)
            if report is not None:
                self._end_iteration(report)
        if self._stop is None and self.ledger.records.count >= self._settings.maxfev:
            self._stop = Stop(Status.MAXFEV)
        if self._stop is not None:
            return []
        return self._jobs[: self._settings.maxfev - self.ledger.records.count]

    def tell(self, job: Job, reading: Reading) -> None:
        if self._problem is None:
            job.point = self._quiet.run(self.ledger.open, job, reading)
            self._begin(job.point)
        else:
            job.point = self._quiet.run(self.ledger.record, job, reading)
            is_best = job.point is self.ledger.best
            if is_best and self._quiet.run(is_unbounded, self._problem, job.point):
                self._stop = Stop(Status.UNBOUNDED)
        self._jobs.remove(job)
        if self._bar is not None:
            self._bar.advance(self.ledger.best)
        if self._stop is None and time.monotonic() >= self._deadline:
            self._stop = Stop(Status.MAXTIME)

    def _begin(self, start: Point) -> None:
        if start.c.size and not self._method.constraints:
            raise ValueError(_bounds_only(self._method, "fun returns constraints in Outputs"))
        self._problem = self._describe(start)
        if not start.x.size:
            fixed = Stop(Status.CONVERGED, "The bounds fix every variable.")
            self._stop = confirm(self._problem, fixed, Report(start))
        else:
            self._steps = self._algorithm(self._problem)

    def _algorithm(self, problem: Problem) -> Steps[Stop]:
        if self._calibrates:
            inside = problem.start.c[: problem.n_ineq] < 0
            factors = yield from calibrate(self.space, problem.start, inside & self._method.barrier)
            if factors.max() > 1:
                self.space.set_scale(self.space.scale * factors)
                self.ledger.best = replace(self.ledger.best, x=self.ledger.best.x / factors)
                self._problem = problem = self._describe(self.ledger.point(0))
        return (yield from self._method.algorithm(problem))

    def _describe(self, start: Point) -> Problem:
        form, space = self.ledger.form, self.space
        return Problem(
            start=start,
            lower=space.lower,
            upper=space.upper,
            scale=space.scale,
            n_ineq=form.n_ineq,
            keep_feasible=form.keep_feasible,
            linear=form.linear,
            pinned=form.rows_of(self.ledger.kept_linear.pinned),
            linear_jacobian=lambda: (
                form.linear_jacobian(space.x0.size)[:, space.free] * space.scale
            ),
            tol=self._settings.tol,
            feasibility_tol=self._settings.feasibility_tol,
            rng=self._settings.rng,
            archive=self.ledger,
        )

    def _advance(self) -> Report | None:
        """Answer the algorithm's last message, and take its next."""
        assert self._steps is not None
        assert self._problem is not None
        batch, self._batch = self._batch, None
        answer = None if batch is None else [x.point if isinstance(x, Job) else x for x in batch]
        try:
            message = self._steps.send(answer)
        except StopIteration as end:
            last = self._report or Report(self._problem.start)
            self._stop = confirm(self._problem, end.value, last)
            return None
        if self._nit >= self._settings.maxiter:
            self._stop = Stop(Status.MAXITER)
        elif isinstance(message, Report):
            return message
        else:
            self._prepare(message)
        return None

    def _prepare(self, request: Request) -> None:
        jobs: dict[bytes, Job] = {}
        self._batch = []
        for x in request.points:
            item = self.ledger.look_up(x, request.barrier)
            self._batch.append(jobs.setdefault(item.key, item) if isinstance(item, Job) else item)
        self._jobs = list(jobs.values())
        self._idle = 0 if jobs else self._idle + 1
        self._check_idle()

    def _check_idle(self) -> None:
        if self._idle > _MOST_IDLE_ROUNDS + 100 * self.space.start.size:
            self._stop = Stop(Status.STALLED, "The solver found no new point to evaluate.")

    def _end_iteration(self, report: Report) -> None:
        self._report = report
        if report.gradient is not None and np.isfinite(report.gradient).all():
            self._estimate = report.point.x, report.gradient
        self._nit += 1
        self._idle += 1
        self._check_idle()
        if self._callback is not None:
            try:
                self._callback(self.result())
            except StopIteration:
                self._stop = Stop(Status.CALLBACK)

    def result(self) -> Result:
        """The result so far."""
        return self._quiet.run(self._result)

    def _result(self) -> Result:
        best, space, report = self.ledger.best, self.space, self._report
        noise = None if report is None else report.noise
        if report is not None and noise is not None:
            best = report.point
        feasible = best.violation <= self._settings.feasibility_tol
        stop = self._stop or Stop(Status.RUNNING)
        message = f"{MESSAGES[stop.status]} {stop.detail}".strip()
        if not feasible and stop.status == Status.NOISE_FLOOR:
            message += " The point x is feasible only within the noise: raise feasibility_tol."
        elif not feasible and stop.status != Status.INFEASIBLE:
            message += " The point x is not feasible."
        x = space.to_user(best.x)
        multipliers: list[Array] | None = None
        stationarity: float | None = None
        if report is not None and report.multipliers is not None:
            multipliers = self.ledger.form.user_multipliers(report.multipliers)
        if self._estimate is not None:
            at, gradient = self._estimate
            below, above = (space.lower - at) * space.scale, (space.upper - at) * space.scale
            stationarity = box_decrease(gradient / space.scale, below, above)
        return Result(
            x=x,
            fun=best.f,
            maxcv=best.violation,
            success=feasible and stop.status in (Status.CONVERGED, Status.NOISE_FLOOR),
            status=stop.status,
            message=message,
            nfev=self.ledger.records.count,
            nit=self._nit,
            history=History(self.ledger.records),
            active_bounds=np.where(x <= space.user_lower, -1, x >= space.user_upper),
            multipliers=multipliers,
            stationarity=stationarity,
        )


def _refuse_unsupported(method: Method, space: Space, constraints: list[Constraint]) -> None:
    if method.max_variables is not None and space.start.size > method.max_variables:
        raise ValueError(
            f"x0 has {space.start.size} free variables, but the dense matrices of {method.name} "
            f"hold at most {method.max_variables}. dfo_linesearch.lam and log_dfl have no limit "
            "with preset='paper'."
        )
    for constraint in constraints:
        if constraint.restricts and not method.constraints:
            raise ValueError(_bounds_only(method, "constraints were given"))
        if constraint.keeps_equality and not method.keeps_equalities:
            raise ValueError(
                f"{method.name} cannot keep the equality in {constraint.name} feasible. "
                "Use dfo_directsearch.log_ds, or set keep_feasible=False for it."
            )


def _bounds_only(method: Method, cause: str) -> str:
    return (
        f"{method.name} handles only bounds, but {cause}. "
        "Use dfo_linesearch.log_dfl or dfo_directsearch.log_ds."
    )
