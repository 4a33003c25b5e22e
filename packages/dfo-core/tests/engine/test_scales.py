"""The scales that the driver finds, as an algorithm sees them."""

import numpy as np
import pytest

from dfo_core import Outputs, Status
from dfo_core.engine import Method, Ruler, Stop, solve


def calibrated(fun, x0, **options):
    seen = []

    def algorithm(problem):
        seen.append(problem)
        yield from ()
        return Stop(Status.MAXITER)

    method = Method("spy", algorithm, 1e-6, normalizes=True, starts_with_slopes=True, verifies=True)
    result = solve(method, fun, x0, (), options)
    return seen[0], result.nfev


def assert_within(factor, found, expected):
    assert np.abs(np.log(found / np.asarray(expected))).max() <= np.log(factor)


def test_a_fair_start_keeps_its_scales_for_two_points_a_variable():
    problem, nfev = calibrated(lambda x: np.sum((x / [1e-2, 1, 1e5] - 3) ** 2), [1e-2, 1, 1e5])
    assert_within(1.5, problem.scale, [1e-2, 1, 1e5])
    assert nfev == 7


def test_a_distant_origin_is_not_taken_for_a_size():
    problem, _ = calibrated(lambda x: np.sum((x - [0, 0, 1e5]) ** 2), [1, 1, 1e5 + 1])
    assert_within(4, problem.scale, 1)


def test_an_angle_of_many_turns_has_the_size_of_one():
    problem, _ = calibrated(lambda x: x[0] ** 2 + np.sin(x[1]), [1, 600])
    assert 0.5 <= problem.scale[1] <= 16


@pytest.mark.parametrize("size", [1e-7, 1e8])
def test_a_start_at_zero_gets_the_size_at_which_it_matters(size):
    problem, _ = calibrated(lambda x: (x[0] - 2) ** 2 + (x[1] / size - 1) ** 2, [1, 0])
    assert_within(16, problem.scale, [1, size])


def test_noise_in_an_output_that_a_variable_does_not_move_shrinks_no_other():
    rng = np.random.default_rng(0)

    def fun(x):
        return Outputs(x @ x + rng.normal() / 1e3, ineq=x - 4 + rng.normal(size=5) / 1e3)

    assert_within(1, calibrated(fun, np.full(5, 4))[0].scale, 4)


def test_a_given_scale_is_kept():
    assert_within(1, calibrated(lambda x: x @ x, [1, 1e6], x_scale=2)[0].scale, 2)


def test_the_curvatures_are_those_of_the_scaled_problem():
    problem, _ = calibrated(lambda x: 3e5 * x[0] ** 2 + 1e3 * x[1] ** 2, [1, 16])
    found = problem.curvatures[0] * problem.value_scale / problem.scale**2
    assert found == pytest.approx([6e5, 2e3], rel=1e-4)


def test_a_ruler_enlarges_a_variable_that_matters_less_than_the_others():
    problem, _ = calibrated(lambda x: x.sum(), [1 / 8, 1 / 8])
    ruler = Ruler(problem)
    ruler.level(np.array([[4.0, 1.0]]))
    assert ruler.sizes(problem.start.x).tolist() == [1, 4]
