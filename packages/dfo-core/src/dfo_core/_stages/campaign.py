"""The stage for noise of a known size: Bayesian steps on all rows, before any local algorithm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfo_core._checks.arrays import as_vector
from dfo_core._engine.protocol import Report, Steps, Stop, evaluate
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.options import Settings
from dfo_core._problem.variables import SearchSpace
from dfo_core._stages.scaled_run import ScaledRun
from dfo_core._stages.stage import Search, Stage, Start

# It takes so many evaluations per variable; or all, if the rest would be too few for a local run.
_OWN, _LOCAL = 15, 25
# With more variables, a Gaussian process learns too little from so few rows.
_MOST_VARIABLES = 20


@dataclass(frozen=True)
class Campaign(Stage):
    """Fills each round of the workers by one model of all rows, and has that model name the answer.

    The result's `fun` is then its estimate, with `fun_stderr`. A failed start is no error.
    """

    noise_sd: Any
    """The deviation of noise that is new at each call: a number, or one for each output."""

    def __post_init__(self) -> None:
        deviations = as_vector(self.noise_sd, "noise_sd")
        if not (deviations.size and ((deviations >= 0) & (deviations < np.inf)).all()):
            raise ValueError(f"noise_sd must be finite and not negative, not {self.noise_sd!r}")

    def _admit(
        self, name: str, space: SearchSpace, constraints: Sequence[Constraint], settings: Settings
    ) -> Settings:
        return replace(settings, noise_sd=self.noise_sd)

    def _wrap(self, run: ScaledRun, inner: Search) -> Search:
        run.problem.per_output(self.noise_sd, "noise_sd")

        def search(start: Start) -> Steps[Stop]:
            if start is Start.FIRST:
                yield from _run_campaign(run)
            return (yield from inner.run(start))

        return replace(inner, run=search)


def _run_campaign(run: ScaledRun) -> Steps[None]:
    """Ask for one point at a time, to which the driver adds others for the idle workers."""
    view, problem, planner = run.view, run.problem, run.planner
    barrier, size = run.circumstances(problem.start).limits.barrier, problem.start.x.size
    if not 0 < size <= _MOST_VARIABLES or (problem.is_equality & ~problem.linear).any():
        return
    is_whole = len(view.rows) + problem.remaining() < (_OWN + _LOCAL) * (size + 1)
    # The best of the reused points show whether those still hold.
    checks = [view.space.to_scaled(x) for one in run.earlier.sources if (x := one.best) is not None]
    checks = [x for x in checks if view.row_at(x) is None]
    while (is_whole or len(view.rows) < _OWN * (size + 1)) and not planner.is_noise_slight():
        checks = checks or planner.propose((), np.empty((0, size)), 1, problem.remaining())
        view.forget(replace(problem.start, x=checks[-1]))
        yield from evaluate(checks.pop(), barrier if barrier.any() else None)
        yield Report(view.best)
    if (beliefs := planner.beliefs()) is not None:
        yield from run.restart(view.at(beliefs.rows[0]).x, np.ones(size))
