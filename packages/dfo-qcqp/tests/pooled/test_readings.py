"""The bounds that pooled readings prove."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_qcqp._pooled.readings import Limits, Readings
from dfo_qcqp._safety.constants import Constants


def pooled(lipschitz, smoothness, noise, deviation, risk, size):
    constants = object.__new__(Constants)
    vars(constants).update(lipschitz=np.array([lipschitz]), smoothness=np.array([smoothness]))
    return Readings(Limits(constants, np.array([noise]), np.array([deviation])), risk, size)


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 4), st.sampled_from([0, 1e-3, 0.1]), st.booleans())
def test_values_and_gradients_lie_within_their_bounds(seed, size, error, is_bounded):
    rng = np.random.default_rng(seed)
    wave, centre = rng.normal(size=size), np.zeros(size)
    length, noise = np.linalg.norm(wave), error * is_bounded + 1e-12
    readings = pooled(length, length**2, noise, error * (not is_bounded), 1e-6, size)
    for _ in range(12):
        places = centre + 0.1 * rng.normal(size=(size, size))
        errors = rng.choice([-1, 1], size) if is_bounded else rng.normal(size=size)
        values = np.sin(places @ wave) + error * errors
        readings.add(centre, 0.1, places, values[:, None], [0] * size)
        centre = places[values.argmin()]
        asked = centre + rng.normal(size=(20, size)) * np.geomspace(1e-3, 1, 20)[:, None]
        low, high = readings.range_at(asked, 0)
        assert ((low <= np.sin(asked @ wave)) & (np.sin(asked @ wave) <= high)).all()
        gradient, bound = readings.gradient_at(centre, 0)
        assert np.linalg.norm(gradient - np.cos(centre @ wave) * wave) <= bound + 1e-12


def test_fewer_readings_than_variables_far_from_the_origin_prove_nothing_false():
    rng, readings = np.random.default_rng(0), pooled(3.0, 0.0, 1e-12, 0.0, 0.01, 5)
    places, asked = 10 + 1e-4 * rng.normal(size=(2, 5, 5))
    readings.add(places[0], 1e-4, places, places.sum(axis=1, keepdims=True), [0] * 5)
    low, high = readings.range_at(asked, 0)
    assert ((low <= asked.sum(axis=1)) & (asked.sum(axis=1) <= high)).all()


def test_the_risk_holds_for_a_run_that_chases_luck_and_replicates_narrow_the_bound():
    rng, misses = np.random.default_rng(0), 0
    for _ in range(40):
        readings, centre, is_missed = pooled(1.0, 0.0, 0.0, 1.0, 0.1, 1), np.zeros(1), False
        for _ in range(25):
            places, values = centre + rng.normal(size=(4, 1)), rng.normal(size=(4, 1))
            readings.add(centre, 1.0, places, values, [0] * 4)
            centre = places[values.argmin()] / 2
            low, high = readings.range_at(centre[None], 0)
            is_missed |= high[0] < 0
        misses += is_missed
        assert high[0] - low[0] < 4
    assert misses <= 4
