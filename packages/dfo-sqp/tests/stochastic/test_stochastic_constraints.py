"""What `stochastic_sqp` says of constraints that are far away, contradictory or sampled."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_core import Status
from dfo_sqp import stochastic_sqp

presets = pytest.mark.parametrize("preset", ["default", "paper"])


def distance(x, xi):
    return np.sum((x - xi) ** 2, axis=1)


def run(x0, constraints=(), fun=distance, **keywords):
    def sampler(rng, size):
        return rng.normal([1, 2], 0.5, (size, 2))

    return stochastic_sqp(fun, x0, sampler=sampler, constraints=constraints, seed=0, **keywords)


@presets
@pytest.mark.parametrize(
    ("x0", "constraint"),
    [
        ([0, 0], LinearConstraint([[1e-5, 0]], lb=1)),
        ([0, 0], LinearConstraint([[1e-9, 2e-9]], 0.1, 0.1)),
        ([0.01, 0.01], NonlinearConstraint(np.prod, 1e5, np.inf)),
        ([0, 0], NonlinearConstraint(lambda x: x @ x, 1e6, 1e6)),
        ([1, 1], NonlinearConstraint(lambda x: np.log1p(x @ x), 15, np.inf)),
    ],
)
def test_a_distant_feasible_set_is_not_called_infeasible(preset, x0, constraint):
    result = run(x0, constraint, preset=preset, batch_size=20, maxiter=60)
    assert result.status != Status.INFEASIBLE


@presets
@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint([[1, 1], [1, 1]], [5, -np.inf], [np.inf, 4]),
        NonlinearConstraint(lambda x: x @ x + 1, -np.inf, 0),
    ],
)
def test_constraints_that_nothing_meets_are_called_infeasible(preset, constraint):
    assert run([3, 1], constraint, preset=preset, batch_size=20).status == Status.INFEASIBLE


@pytest.mark.parametrize(
    "keywords",
    [
        {"constraints": {"type": "ineq", "fun": lambda x, xi: xi @ x}},
        {"constraints": {"type": "eq", "fun": lambda x, xi, k: k * xi @ x, "args": (2,)}},
        {"constraints": NonlinearConstraint(lambda x, xi: xi @ x, 0, 1)},
    ],
)
def test_a_sampled_constraint_is_refused_with_the_reason(keywords):
    with pytest.raises(ValueError, match=r"Outputs.*outer_approximation"):
        run([0, 0], **keywords)
