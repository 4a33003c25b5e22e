"""The stage for an algorithm none of whose samples may violate a constraint."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dfo_core._engine.protocol import Report
from dfo_core._engine.status import Status
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.options import Settings
from dfo_core._problem.variables import SearchSpace
from dfo_core._stages.scaled_run import ScaledRun
from dfo_core._stages.stage import Search, Stage


@dataclass(frozen=True)
class Safety(Stage):
    """Keeps the driver from evaluating anything but the given start, and tolerates no violation.

    It refuses equalities. A given `tol` is a promise, so the noise floor is then no success.
    """

    def _admit(
        self, name: str, space: SearchSpace, constraints: Sequence[Constraint], settings: Settings
    ) -> Settings:
        if space.is_start_outside:
            raise ValueError(
                "x0 lies outside the bounds, and the nearest point inside is not known to be "
                "safe. Start from a safe point within them."
            )
        if space.logs.is_asked_for:
            raise ValueError(
                f"{name} refuses log_scale, since its constants hold in your own units. Give it "
                "the logarithms as its variables, or use dfo_directsearch.log_ds."
            )
        if settings.searches_start:
            raise ValueError(
                f"{name} refuses failed_start='search' as unsafe: without values at x0, no other "
                "point is known to satisfy the constraints. Start from a safe point that works, "
                "or use dfo_directsearch.log_ds."
            )
        for constraint in constraints:
            if (constraint.lower == constraint.upper).any():
                raise _no_equalities(name, constraint.name)
        promised = (Status.CONVERGED, Status.TARGET)
        successes = promised if settings.is_tol_given else settings.successes
        return replace(settings, feasibility_tol=0.0, is_tolerance_given=True, successes=successes)

    def _wrap(self, run: ScaledRun, inner: Search) -> Search:
        if run.problem.is_equality.any():
            raise _no_equalities(run.method.name, "Outputs.eq")
        # No target is met until the algorithm has said how exact its values are.
        run.reports.add(Report(run.problem.start, counts=False, objective_error=math.nan))
        return replace(inner, needs_variables=False)


def _no_equalities(name: str, constraint: str) -> ValueError:
    return ValueError(
        f"{name} samples only the inside of the feasible set, and the equality in {constraint} "
        "leaves none. Eliminate a variable with it, widen it to a range, or use "
        "dfo_directsearch.log_ds."
    )
