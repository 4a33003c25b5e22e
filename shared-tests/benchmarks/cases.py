"""The benchmark's problems: CUTEst, in the S2MPJ translation that optiprofiler ships."""

import csv
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

# The deviation of a perturbed start: relative, and where the start is zero.
RELATIVE_SHIFT, SHIFT_FROM_ZERO = 0.03, 0.01


@dataclass(frozen=True)
class Case:
    """A problem; `outputs(x)` is the objective, the inequalities (<= 0), the equalities."""

    name: str
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    n_ineq: int
    n_eq: int
    outputs: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray] | None = None
    # So many of the first inequalities say only yes or no, which a peer may need to be told.
    barriers: int = 0
    integers: tuple[int, ...] = ()

    def violations(self, outputs):
        split = 1 + self.n_ineq
        return np.concatenate([np.maximum(outputs[1:split], 0), np.abs(outputs[split:])])


def perturbed(case, seed):
    """The same problem from a nearby start, with its variables in a random order."""
    rng = np.random.default_rng([seed, zlib.crc32(case.name.encode())])
    from_zero = SHIFT_FROM_ZERO * np.minimum(1, case.upper - case.lower)
    deviations = np.where(case.x0 == 0, from_zero, RELATIVE_SHIFT * np.abs(case.x0))
    x0 = np.clip(rng.normal(case.x0, deviations), case.lower, case.upper)
    order = rng.permutation(x0.size)
    back = np.argsort(order)
    return replace(
        case,
        x0=x0[order],
        lower=case.lower[order],
        upper=case.upper[order],
        outputs=lambda x: case.outputs(x[back]),
        jacobian=case.jacobian and (lambda x: case.jacobian(x[back])[:, order]),
    )


@cache
def _rows():
    with (Path(__file__).parent / "problems.csv").open() as file:
        return {row["problem"]: row for row in csv.DictReader(file)}


def names(problem_set):
    return [name for name, row in _rows().items() if row["set"] == problem_set]


def best_known(name):
    return float(_rows()[name]["best_known"])


@cache
def load(name):
    from optiprofiler.problem_libs.s2mpj import s2mpj_load  # noqa: PLC0415  (takes 2 s)

    problem = s2mpj_load(name)

    def outputs(x):
        with np.errstate(all="ignore"):
            ineq = [problem.aub @ x - problem.bub, problem.cub(x)]
            eq = [problem.aeq @ x - problem.beq, problem.ceq(x)]
            return np.concatenate([[problem.fun(x)], *ineq, *eq])

    def jacobian(x):
        with np.errstate(all="ignore"):
            parts = [problem.grad(x), problem.aub, problem.jcub(x), problem.aeq, problem.jceq(x)]
        return np.vstack([np.reshape(part, (-1, problem.n)) for part in parts])

    return Case(
        name=name,
        x0=np.clip(problem.x0, problem.xl, problem.xu),
        lower=problem.xl,
        upper=problem.xu,
        n_ineq=problem.m_linear_ub + problem.m_nonlinear_ub,
        n_eq=problem.m_linear_eq + problem.m_nonlinear_eq,
        outputs=outputs,
        jacobian=jacobian,
    )
