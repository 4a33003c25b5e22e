"""The paper's radial basis function model, against formulas."""

import numpy as np
import pytest

from dfo_minimax._phase_two.rbf_search import gaussian_rbf


def test_the_rbf_interpolates_and_has_the_right_gradient():
    rng = np.random.default_rng(0)
    centres, values, at = rng.uniform(-1, 1, (8, 3)), rng.normal(size=8), np.full(3, 0.2)
    model = gaussian_rbf(centres, values)
    assert [model(centre)[0] for centre in centres] == pytest.approx(values)
    slopes = [(model(at + h)[0] - model(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert model(at)[1] == pytest.approx(slopes, rel=1e-5)
