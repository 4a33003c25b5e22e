import numpy as np

from dfo_core._evaluations.residuals import Residuals


def test_long_residuals_are_forgotten_but_for_the_start_the_best_and_the_latest():
    long = np.broadcast_to(1.0, 1_000_000)
    store = Residuals()
    for index in range(500):
        store.add(index, long, is_best=index == 7)
    kept = [index for index in range(500) if store.get(index) is not None]
    assert kept == [0, 7, *range(450, 500)]
