"""The test for success at a point just above a kinked minimum, whatever algorithm came there."""

import numpy as np
import pytest

from dfo_core import Status
from dfo_core.engine import Method, Report, Stop, evaluate, solve


@pytest.mark.parametrize("seed", range(8))
def test_gradients_that_cancel_across_a_lower_point_earn_no_success(seed):
    """All six pieces are 1e-4 above the minimum, and the margin is about 1e-5."""
    rng = np.random.default_rng(seed)
    turn, centre = np.linalg.qr(rng.normal(size=(6, 6)))[0], rng.uniform(1, 2, 6)

    def rest_too_early(problem):
        point = yield from evaluate((centre + 1e-4 * turn.sum(axis=0)) / problem.scale)
        yield Report(min(point, problem.archive.best, key=lambda point: point.f))
        return Stop(Status.CONVERGED)

    method = Method("resting", rest_too_early, 1e-6, verifies=True, calibrates=False)
    result = solve(method, lambda x: 1 + np.abs(turn @ (x - centre)).max(), centre + 1, (), {})
    assert result.success
    assert result.fun < 1 + 3e-5
