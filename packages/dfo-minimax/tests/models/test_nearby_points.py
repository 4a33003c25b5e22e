"""Models from past points, against formulas."""

import numpy as np
import pytest

from dfo_minimax._models.nearby_points import NearbyPoints


def test_a_quadratic_model_needs_only_a_spanning_set_beside_the_right_prior():
    gradient, hessian = np.array([1.0, -2, 3]), np.array([[2.0, 1, 0], [1, -3, 1], [0, 1, 5]])
    steps = np.random.default_rng(0).normal(size=(3, 3))
    values = 7 + steps @ gradient + np.sum(steps @ hessian * steps, axis=1) / 2
    model = NearbyPoints(steps, values, 7.0, 0.0).quadratic(hessian, 1.0)
    assert model.gradients[0] == pytest.approx(gradient, abs=1e-8)


def test_the_point_whose_value_a_failed_centre_took_does_not_flatten_the_model():
    steps, gradient = np.array([[1e-10, 0], [0.1, 0], [0, 0.1]]), np.array([2.0, -1])
    values = 7 + steps @ gradient
    nearby = NearbyPoints(steps, values, values[0], 1e-15, is_copy=True)
    assert nearby.quadratic(np.zeros((2, 2)), 0.1).gradients[0] == pytest.approx(gradient)


def test_only_the_directions_that_near_points_leave_out_are_completed():
    steps = np.array([[1.0, 0, 0], [0.5, 0.001, 0], [0, 0, 0.7], [0, 9, 0]])
    nearby = NearbyPoints(steps, np.zeros(4), 0.0, 0.0)
    assert nearby.complete(nearby.spanning(1.0, 1.0), np.eye(3)).tolist() == [1]
