import numpy as np
import pytest

from dfo_core._numerics.regression import Regression, coefficient_count


@pytest.mark.parametrize("size", [1, 3, 15])
def test_a_quadratic_and_the_noise_on_it_are_recovered(size):
    rng = np.random.default_rng(size)
    points = rng.normal(size=(200 * coefficient_count(size), size))
    gradient, root = rng.normal(size=size), rng.normal(size=(size, size))
    hessian = root @ root.T if size < 15 else np.diag(root[0])
    values = 2 + points @ gradient + ((points @ hessian) * points).sum(axis=1) / 2
    model = Regression.fit(points, rng.normal(values, 0.1), np.ones(len(points)))
    assert model.gradient == pytest.approx(gradient, abs=0.02)
    assert model.hessian == pytest.approx(hessian, abs=0.02)
    assert (model.value, model.scatter) == pytest.approx((2, 0.1), abs=0.02)


def test_a_point_without_weight_has_no_say():
    points = np.linspace(-1, 1, 9)[:, None]
    values = np.where(points[:, 0] > 0.9, 1e3, points[:, 0] ** 2)
    model = Regression.fit(points, values, 1.0 * (values < 1e3))
    assert model.change(np.array([2.0])) == pytest.approx(4)
