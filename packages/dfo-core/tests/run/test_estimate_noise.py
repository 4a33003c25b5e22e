import zlib

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from dfo_core import Noise, Outputs, estimate_noise


def bound_found(seed, level, repeats):
    shared = np.random.default_rng(seed)

    def fun(x):
        rng = np.random.default_rng([seed, zlib.crc32(x.tobytes())]) if repeats else shared
        return rosen(x) + rng.uniform(-level, level)

    return estimate_noise(fun, [0.5, 0.7]).values[0]


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("level", [1e-8, 1e-5, 1e-2])
def test_the_bound_is_usually_right_within_a_factor_of_three(level, repeats):
    # The estimate rests on twelve random values, so only its distribution can be promised.
    ratios = np.array([bound_found(seed, level, repeats) for seed in range(200)]) / level
    assert np.mean((ratios > 1 / 3) & (ratios < 3)) >= 0.95
    assert np.median(ratios) == pytest.approx(2.5 / np.sqrt(3), rel=0.2)


@pytest.mark.parametrize("digits", [3, 5, 8])
def test_rounded_output_counts_as_noise(digits):
    bound = estimate_noise(lambda x: round(rosen(x), digits), [0.5, 0.7]).values[0]
    assert 0.1 < bound * 10**digits < 2


@pytest.mark.parametrize("fun", [rosen, lambda x: 1e9 + rosen(x), lambda x: np.abs(x - 1).sum()])
def test_a_clean_function_gives_zero_in_five_evaluations(fun):
    calls = []
    assert estimate_noise(lambda x: calls.append(x) or fun(x), [1, 1]).values.tolist() == [0]
    assert len(calls) == 5


def test_each_output_gets_its_own_bound_despite_failures():
    rng = np.random.default_rng(0)

    def fun(x):
        failed = x[0] != 1 and rng.random() < 0.2
        return Outputs(np.nan if failed else x[0], ineq=x[1] + 1e-2 * rng.uniform(-1, 1))

    ranged = NonlinearConstraint(lambda x: [x[0], x[1] + 1e-5 * rng.uniform(-1, 1)], -5, 5)
    noise = estimate_noise(
        fun, [1, 1], bounds=[(0, 1)], constraints=[LinearConstraint([1, 1]), ranged]
    )
    assert noise.values == pytest.approx([0, 0, 0, 1.4e-5, 1.4e-2], rel=0.7)


@pytest.mark.parametrize("bound", [-1, np.nan, np.inf, "small", [[1]]])
def test_a_bad_bound_is_refused(bound):
    with pytest.raises((ValueError, TypeError), match="noise in derivatives"):
        Noise(derivatives=bound)
