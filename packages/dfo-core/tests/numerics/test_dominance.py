"""The filter for dominance, against moocore's."""

import moocore
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core._numerics.dominance import knee, undominated


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.integers(2, 6), st.integers(1, 700), st.sampled_from([3, 20, 10**9]), st.integers(0, 99))
def test_the_filter_keeps_what_moocore_does_ties_included(count, size, levels, seed):
    rows = np.random.default_rng(seed).integers(levels, size=(size, count)).astype(float)
    expected = np.flatnonzero(moocore.is_nondominated(rows, keep_weakly=True))
    assert undominated(rows).tolist() == expected.tolist()


def test_the_knee_is_the_bulge_or_else_the_middle_in_any_units():
    t = np.linspace(0, 1, 11)
    bent = np.column_stack([t, np.where(t < 0.25, 1 - 4.5 * t, (1 - t) / 8)])
    assert knee(bent * [1e6, 1e-3] + 5) == 2
    assert knee(np.column_stack([t, 1 - t])) == 5
    assert knee(np.column_stack([np.sin(t * np.pi / 2), np.cos(t * np.pi / 2)])) == 5
