import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core.engine import Grid, Polyhedron, solve_grid_qp


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.integers(0, 9999))
def test_branch_and_bound_agrees_with_trying_every_point(seed):
    rng = np.random.default_rng(seed)
    root, gradient, row = rng.normal(size=(3, 3)), 3 * rng.normal(size=3), rng.normal(size=(1, 3))
    hessian, steps, box = root @ root.T + 0.3 * np.eye(3), np.array([1, 0.5, 1]), np.full(3, 3.0)
    region = Polyhedron(-box, box, row, np.array([-np.inf]), np.array([0.7]))
    found = solve_grid_qp(hessian, gradient, region, Grid(steps, box / 3, 0 * box), 0 * box)
    points = np.array(list(itertools.product(*(np.arange(-3, 3.1, step) for step in steps))))
    points = points[points @ row[0] <= 0.7]
    values = ((gradient + points @ hessian / 2) * points).sum(axis=1)
    assert found == pytest.approx(points[values.argmin()])
