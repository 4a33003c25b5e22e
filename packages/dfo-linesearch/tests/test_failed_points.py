"""Steps that halve and double keep to a grid, on which they meet one failed point ever again."""

import numpy as np
import pytest

from dfo_core import Status
from dfo_linesearch import lam, log_dfl

pytestmark = [
    pytest.mark.parametrize("solver", [lam, log_dfl]),
    pytest.mark.parametrize("preset", ["paper", "default"]),
]


@pytest.mark.parametrize("hole", [1, 2])
@pytest.mark.parametrize("tol", [1e-7, 6e-8])
def test_one_failed_point_is_no_wall(solver, preset, hole, tol):
    result = solver(
        lambda x: np.nan if x[0] == hole else (x[0] - 7.3) ** 2, [0], preset=preset, tol=tol
    )
    assert result.success
    assert result.x == pytest.approx([7.3], abs=1e-5)


@pytest.mark.parametrize("edge", [1 / 3, 0.7, 1, 2.6])
def test_a_region_of_failures_is_a_wall(solver, preset, edge):
    result = solver(lambda x: np.nan if x[0] >= edge else -x[0], [0], preset=preset)
    assert result.status == Status.STALLED
