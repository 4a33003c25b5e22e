"""Ripples on an edge of the set, which random members and known peaks do not lead to."""

import re

import numpy as np
import pytest

from dfo_minimax import Box, outer_approximation


@pytest.mark.parametrize("seed", range(12))
def test_the_highest_ripple_on_an_edge_is_found(seed):
    def fun(x, u):
        ripple = 1 + np.cos(9 * u[0] + seed + x[0] / 3) * (1 + u[0] / 10)
        return (x[0] - 1) ** 2 + ripple * np.exp(2 * (u[1] - u[2] + u[3] - 3))

    result = outer_approximation(fun, [0.0], uncertainty=Box([-1] * 4, [1] * 4), seed=seed)
    true = fun(result.x, [np.linspace(-1, 1, 4001), 1, -1, 1]).max()
    assert result.success
    assert result.fun == pytest.approx(true, rel=1e-3)
    tried = int(re.search(r"highest of (\d+) members", result.message)[1])
    assert tried == (result.history.x == result.x).all(axis=1).sum()
