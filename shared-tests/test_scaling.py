"""Starts whose size misleads about that of the solution."""

import numpy as np
import pytest

from benchmarks import cases
from dfo_core import Outputs

pytestmark = [
    pytest.mark.needs("accurate", "equalities"),
    pytest.mark.lacks("sampled", "uncertain"),
    # From optiprofiler's own imports and problem files.
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]


def cost(solver, case, x0, optimum):
    """The evaluations until a problem with inequalities alone is solved to five digits."""
    solved = []

    def simulate(x):
        f, *c = case.outputs(x)
        solved.append(max(c) <= 1e-4 and f <= optimum + 1e-5 * abs(optimum))
        return Outputs(f, ineq=c)

    solver(simulate, x0, maxfev=100 * (len(x0) + 1))
    return solved.index(True) + 1


def test_a_start_that_stands_for_zero_costs_little_more_than_zero(solver):
    case = cases.load("HS100")
    exact, nearly = (cost(solver, case, case.x0 + shift, 680.6300573) for shift in (0, 0.01))
    assert nearly <= 1.6 * exact


def test_a_level_that_starts_far_too_small_catches_up(solver):
    # One variable bounds two exponentials, and must rise from 0.1 to their lowest maximum.
    case = cases.perturbed(cases.load("POLAK2"), seed=2)
    assert cost(solver, case, case.x0, np.exp(4)) <= 90 * 12
