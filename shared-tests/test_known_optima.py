"""Published optima, reached directly and through SciPy, and checked with the measures."""

import numpy as np
import pytest
from scipy.optimize import Bounds, minimize

from benchmarks import cases
from dfo_core import Outputs, check_point

pytestmark = [
    pytest.mark.needs("accurate"),
    pytest.mark.lacks("sampled"),
    pytest.mark.parametrize("route", ["direct", "scipy"]),
    # From optiprofiler's own imports and problem files.
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]

# Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981), and CUTEst.
BOUNDS_ONLY = {"HS4": 8 / 3, "CUBE": 0.0, "HATFLDB": 5.57281e-3, "ZANGWIL2": -18.2}
CONSTRAINED = {
    "HS9": -0.5,
    "HS11": -8.498464223,
    "HS12": -30.0,
    "HS19": -6961.81381,
    "HS21": -99.96,
    "HS22": 1.0,
    "HS23": 2.0,
    "HS30": 1.0,
    "HS32": 1.0,
    "HS37": -3456.0,
    "HS40": -0.25,
    "HS42": 28 - 10 * np.sqrt(2),
    "HS43": -44.0,
    "HS53": 176 / 43,
    "HS65": 0.9535288567,
    "HS66": 0.5181632741,
    "HS73": 29.894378,
    "HS80": 0.0539498478,
    "HS100": 680.6300573,
    "HS113": 24.3062091,
}


def solve_and_check(solver, route, name, optimum):
    case = cases.load(name)
    split, bounds = 1 + case.n_ineq, Bounds(case.lower, case.upper)

    def simulate(x):
        values = case.outputs(x)
        return Outputs(values[0], ineq=values[1:split], eq=values[split:])

    if route == "direct" and not (case.n_eq and "uncertain" in solver.supports):
        result = solver(simulate, case.x0, bounds=bounds)
    else:
        constraints = [{"type": "ineq", "fun": lambda x: -simulate(x).ineq}] * bool(case.n_ineq)
        constraints += [{"type": "eq", "fun": lambda x: simulate(x).eq}] * bool(case.n_eq)
        result = minimize(
            solver.adapt(lambda x: simulate(x).objective),
            case.x0,
            method=solver.function,
            bounds=bounds,
            constraints=constraints,
            options=solver.keywords,
        )
    check = check_point(simulate, result.x, bounds=bounds)
    assert result.success
    assert result.fun == pytest.approx(optimum, rel=1e-5, abs=1e-5)
    assert check.maxcv <= 1e-6
    assert check.kkt_residual <= 1e-2 * max(1, np.linalg.norm(check.linearization.gradient))


@pytest.mark.parametrize("name", BOUNDS_ONLY)
def test_problems_with_bounds(solver, route, name):
    solve_and_check(solver, route, name, BOUNDS_ONLY[name])


@pytest.mark.needs("equalities")
@pytest.mark.parametrize("name", CONSTRAINED)
def test_problems_with_constraints(solver, route, name):
    solve_and_check(solver, route, name, CONSTRAINED[name])
