"""Problems that a method cannot take, refused with the name of one that can."""

import inspect
from collections.abc import Sequence
from typing import Any

from dfo_core._engine.method import Method
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.oracle import NO_SAMPLED_CONSTRAINTS
from dfo_core._problem.variables import SearchSpace


def refuse_unsupported(
    method: Method, space: SearchSpace, constraints: Sequence[Constraint]
) -> None:
    name = method.name
    if space.is_stepped.any() and method.continuous is None:
        raise ValueError(
            f"{name} takes only continuous variables, but integrality or granularity is set. "
            "Use dfo_directsearch.log_ds, or dfo_linesearch.lam or log_dfl."
        )
    if space.logs.is_asked_for and method.safe:
        raise ValueError(
            f"{name} refuses log_scale, since its constants hold in your own units. Give it the "
            "logarithms as its variables, or use dfo_directsearch.log_ds."
        )
    if method.max_variables is not None and space.start.size > method.max_variables:
        raise ValueError(
            f"x0 has {space.start.size} free variables, but the dense matrices of {name} "
            f"hold at most {method.max_variables}. dfo_linesearch.lam and log_dfl have no limit "
            "with preset='paper'."
        )
    for constraint in constraints:
        if constraint.restricts and not method.constraints:
            raise ValueError(bounds_only(name, "constraints were given"))
        if method.safe and (constraint.lower == constraint.upper).any():
            raise ValueError(no_equalities(name, constraint.name))
        if constraint.keeps_equality and not method.keeps_equalities:
            raise ValueError(
                f"{name} cannot keep the equality in {constraint.name} feasible. "
                "Use dfo_directsearch.log_ds, or set keep_feasible=False for it."
            )


def refuse_second_argument(constraints: Sequence[Constraint], is_scenario: bool) -> None:
    """Refuse a constraint that expects the samples, or the scenario, as the objective does."""
    advice = (
        "constraints= are functions of x alone. Return one that must hold for every u from fun, "
        "in Outputs.ineq."
    )
    for constraint in constraints:
        count = 1 + len(constraint.args)
        if not _takes(constraint.fun, count) and _takes(constraint.fun, count + 1):
            reason = advice if is_scenario else NO_SAMPLED_CONSTRAINTS
            raise ValueError(f"{constraint.name} needs an argument besides x, but {reason}")


def _takes(fun: Any, count: int) -> bool:
    try:
        inspect.signature(fun).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def no_search(name: str) -> str:
    return (
        f"{name} refuses failed_start='search' as unsafe: without values at x0, no other point is "
        "known to satisfy the constraints. Start from a safe point that works, or use "
        "dfo_directsearch.log_ds."
    )


def bounds_only(name: str, cause: str) -> str:
    return (
        f"{name} handles only bounds, but {cause}. "
        "Use dfo_linesearch.log_dfl or dfo_directsearch.log_ds."
    )


def no_equalities(name: str, constraint: str) -> str:
    return (
        f"{name} samples only the inside of the feasible set, and the equality in {constraint} "
        "leaves none. Eliminate a variable with it, widen it to a range, or use "
        "dfo_directsearch.log_ds."
    )
