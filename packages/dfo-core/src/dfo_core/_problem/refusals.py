"""Problems that a method cannot take, refused with the name of one that can."""

import inspect
from collections.abc import Sequence
from typing import Any

from dfo_core._engine.method import Traits
from dfo_core._numerics.arrays import Array
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.normal_form import check_length
from dfo_core._problem.oracle import NO_SAMPLED_CONSTRAINTS, is_outside, not_one_number
from dfo_core._problem.variables import SearchSpace

# With more, nearly no point dominates another.
_MOST_OBJECTIVES = 6


def refuse_unsupported(
    method: Traits, space: SearchSpace, constraints: Sequence[Constraint], takes_grid: bool
) -> None:
    name = method.name
    if space.region.multiples.nominal.any() and not method.takes_options:
        raise ValueError(
            f"{name} refuses categorical, since it would give the options an order that they do "
            "not have. Use dfo_directsearch.log_ds, with its default preset."
        )
    if space.is_stepped.any() and not takes_grid:
        raise ValueError(
            f"{name} takes only continuous variables, but integrality, granularity or choices "
            "is set. Use dfo_directsearch.log_ds, or dfo_linesearch.lam or log_dfl."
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


def refuse_objective_count(method: Traits, count: int) -> None:
    if count > 1 and not method.seeks_front:
        raise ValueError(not_one_number((count,)))
    if count == 1 and method.seeks_front:
        raise ValueError(
            f"{method.name} needs a sequence of objectives, but fun gives one. For that, use "
            "dfo_directsearch.log_ds."
        )
    if count > _MOST_OBJECTIVES:
        raise ValueError(
            f"{method.name} takes up to {_MOST_OBJECTIVES} objectives, but fun gives {count}. "
            "Give some of them limits instead."
        )


def refuse_violated_start(
    method: Traits, constraints: Sequence[Constraint], blocks: dict[int, Array], tolerance: float
) -> None:
    """`blocks` are the values of some constraints at the start, by their positions."""
    for i, constraint in enumerate(constraints):
        if i in blocks and constraint.keep_feasible.any():
            check_length(constraint, blocks[i].size)
            if is_outside(blocks[i], constraint.kept_limits(tolerance)):
                why, advice = "has", ", or set keep_feasible=False"
                if method.keeps_linear and constraint.matrix is not None:
                    why, advice = f"{method.name} treats as having", ""
                raise ValueError(
                    f"x0 violates {constraint.name}, which {why} keep_feasible=True. "
                    f"Start from a point that satisfies it{advice}."
                )


def bounds_only(name: str, cause: str) -> str:
    return (
        f"{name} handles only bounds, but {cause}. "
        "Use dfo_linesearch.log_dfl or dfo_directsearch.log_ds."
    )
