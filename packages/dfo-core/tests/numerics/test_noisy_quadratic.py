"""The regression of a quadratic on noisy values."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core.engine import NoisyQuadratic


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 4), st.sampled_from([1e-8, 1.0, 1e8]))
def test_a_quadratic_is_recovered_within_its_errors(seed, size, scale):
    rng = np.random.default_rng(seed)
    gradient, root, steps = (
        rng.normal(size=size),
        rng.normal(size=size),
        rng.normal(size=(200, size)),
    )
    truth = scale * (3 + steps @ gradient + (steps @ root) ** 2)
    values, model = truth + 0.01 * scale * rng.normal(size=200), NoisyQuadratic(size)
    model.fit(steps[:, None], values[:, None], np.full((200, 1, 1), (0.01 * scale) ** 2))
    errors = model.errors(steps, np.eye(200))
    assert (np.abs(model.at(steps) - truth) < 6 * errors).all()
    assert np.median(np.abs(model.at(steps) - truth)) < 0.01 * scale
