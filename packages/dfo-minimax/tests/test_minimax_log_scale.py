import numpy as np
import pytest

from dfo_minimax import Box, outer_approximation


def test_implementation_errors_stay_in_the_users_units():
    """The errors of ±1 balance where `(x - 1) (x + 1) = 9`."""
    result = outer_approximation(
        lambda x: np.log(x[0] / 3) ** 2,
        [500],
        uncertainty=Box(-1, 1),
        implementation_error=True,
        bounds=[(1.5, 1e6)],
        log_scale=True,
    )
    assert result.success
    assert result.x == pytest.approx([10**0.5], rel=1e-4)
