"""Section 4 of Oztoprak and Byrd: noise in the values, its square root in the derivatives."""

import numpy as np
from scipy.optimize import Bounds

from benchmarks import cases
from benchmarks.tables import print_table
from dfo_core import Noise, Outputs

LEVELS = (1e-8, 1e-6, 1e-4, 1e-2)


def names():
    """As in the paper, the problems with inequalities and no equalities."""
    return [name for name in cases.names("constrained") if not cases.load(name).n_eq]


def solve(name, level, seed, preset="default"):
    """The true objective and violation at the returned point, and the iterations."""
    from dfo_sqp import rsqp  # noqa: PLC0415

    case, rng = cases.load(name), np.random.default_rng(seed)

    def disturbed(exact, size):
        def fun(x):
            values = exact(x)
            values = values + rng.uniform(-size, size, values.shape)
            return Outputs(values[0], ineq=values[1:])

        return fun

    result = rsqp(
        disturbed(case.outputs, level),
        case.x0,
        jac=disturbed(case.jacobian, level**0.5),
        bounds=Bounds(case.lower, case.upper),
        noise=Noise(level, level**0.5),
        maxiter=1000,
        preset=preset,
    )
    outputs = case.outputs(result.x)
    return outputs[0], case.violations(outputs).max(), result.nit


def medians(problems, level, seeds, preset="default"):
    """Of the objective's distance from the clean run's, the violation, and the iterations."""
    rows = []
    for name in problems:
        clean = solve(name, 0.0, 0, preset)[0]
        runs = (solve(name, level, seed, preset) for seed in range(seeds))
        rows += [(abs(value - clean), violation, nit) for value, violation, nit in runs]
    return np.median(rows, axis=0)


def configure(parser):
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--preset", choices=["default", "paper"], default="default")


def main(arguments):
    problems = names()
    rows = (
        [
            f"{level:g}",
            *map("{:.2g}".format, medians(problems, level, arguments.seeds, arguments.preset)),
        ]
        for level in LEVELS
    )
    print_table(
        [f"Noise, on {len(problems)} problems", "Objective error", "Violation", "Iterations"], rows
    )
