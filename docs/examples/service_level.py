"""Find the cheapest speeds of two stations at which no more than 5% of the orders are late.

Orders arrive at a rate of 1, and pass two M/M/1 queues. Give a file name to save the plot.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from dfo_core import Outputs
from dfo_sqp import stochastic_sqp

PRICES, DEADLINE = np.array([2.0, 5.0]), 3.0


def orders(speeds, draws):
    """Each order's cost, and whether it is late less the share that may be."""
    is_late = draws @ (1 / (speeds - 1)) > DEADLINE
    return Outputs(np.full(len(draws), PRICES @ speeds), ineq=is_late - 0.05)


def late_share(first, second):
    """The exact share for this simple model, to compare with."""
    a, b = first - 1, second - 1
    return (b * np.exp(-a * DEADLINE) - a * np.exp(-b * DEADLINE)) / (b - a)


result = stochastic_sqp(
    orders,
    [4.0, 4.0],
    sampler=lambda rng, size: rng.exponential(size=(size, 2)),
    bounds=[(1.1, 10)] * 2,
    maxfev=50_000,
    seed=0,
)
print(result)
print(f"Late: {0.05 + result.ineq[0]:.2%} ± {result.ineq_stderr[0]:.2%}")
print(f"In truth: {late_share(*result.x):.2%}")

figure, plane = plt.subplots(figsize=(5, 3.5), layout="constrained")
grid = np.meshgrid(np.linspace(1.8, 4.5, 100), np.linspace(1.7, 4.6, 101))
plane.contourf(*grid, late_share(*grid), [0.05, 1], colors=["mistyrose"])
plane.contour(*grid, np.tensordot(PRICES, grid, 1), [result.fun], colors="grey", linestyles=":")
plane.scatter(*result.history.x.T, s=6, label="Batches")
plane.plot(*result.x, "k*", label="Result, with its line of equal cost")
plane.set(xlabel="Speed of the first station", ylabel="Speed of the second")
plane.set(xlim=(1.8, 4.5), ylim=(1.7, 4.6))
plane.set_title("More than 5% are late in the red", fontsize="medium")
plane.legend(loc="upper left")
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
