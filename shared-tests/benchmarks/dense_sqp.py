"""Wall time at 200 variables and 200 dense nonlinear constraints, with derivatives given."""

from time import perf_counter

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from benchmarks.scale import peak_megabytes
from benchmarks.tables import print_table

SIZE = 200


def problem(seed):
    rng = np.random.default_rng(seed)
    rows, bends = rng.normal(size=(SIZE, SIZE)), rng.random((SIZE, SIZE)) / 10
    target, weights = rng.normal(size=SIZE), rng.uniform(1, 10, SIZE)
    return {
        "fun": lambda x: weights @ (x - target) ** 2 + np.sum(x**4) / 4,
        "x0": np.zeros(SIZE),
        "jac": lambda x: 2 * weights * (x - target) + x**3,
        "constraints": NonlinearConstraint(
            lambda x: rows @ x + bends @ x**2, -np.inf, 1, jac=lambda x: rows + 2 * bends * x
        ),
    }


def configure(parser):
    parser.add_argument("--seeds", type=int, default=5)


def main(arguments):
    from dfo_sqp import rsqp  # noqa: PLC0415

    rows = []
    for seed in range(arguments.seeds):
        row, seconds, given = [seed], [], problem(seed)
        for method, options in ((rsqp, {}), ("SLSQP", {"maxiter": 1000})):
            started = perf_counter()
            result = minimize(method=method, options=options, **given)
            seconds.append(perf_counter() - started)
            row += [
                f"{seconds[-1]:.2f}",
                result.nit,
                f"{result.fun:.4f}",
                f"{max(given['constraints'].fun(result.x)) - 1:.0e}",
            ]
        rows.append([*row, f"{seconds[0] / seconds[1]:.2f}"])
    rest = ["nit", "fun", "maxcv"]
    print_table(["Seed", "rsqp, s", *rest, "SLSQP, s", *rest, "Ratio"], rows)
    print(f"\nPeak memory: {peak_megabytes():.0f} MB")
