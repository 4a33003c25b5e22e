"""Tune a PI controller on a noisy plant, without ever overshooting by more than 10%.

A rough simulation gives the constants. Give a file name to save the plot.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm

from dfo_core import Outputs
from dfo_qcqp import estimate_constants, szo_qq

TICK, TICKS, BOUNDS = 0.25, 80, [(0.2, 2.5), (0.1, 0.9)]
NOISE = [0.01, 0.001]  # of the squared error and of the overshoot
rng = np.random.default_rng(0)


def step_response(gains, lag):
    """The output of three lags in series, after a step of the set point."""
    flow = np.zeros((5, 5))  # the lags, the integral of the error, and the set point
    flow[0] = np.array([-1, 0, -gains[0], gains[1], gains[0]]) / 0.2
    flow[1, :2], flow[2, 1:3], flow[3, 2:] = [1 / lag, -1 / lag], [1, -1], [-1, 0, 1]
    tick, states = expm(TICK * flow), [np.eye(5)[4]]
    for _ in range(TICKS):
        states.append(tick @ states[-1])
    return np.array(states)[:, 2]


def scores(gains, lag):
    """The squared error, and the excess of a smooth upper bound on the overshoot."""
    response = step_response(gains, lag)
    overshoot = np.linalg.norm((response - 1 + 0.2).clip(0), 24) - 0.2
    return np.array([TICK * np.square(1 - response).sum(), overshoot - 0.1])


def plant(gains):
    error, excess = scores(gains, lag=0.7) + rng.normal(scale=NOISE)
    return Outputs(error, ineq=[excess])


constants = estimate_constants(lambda gains: scores(gains, lag=0.8), BOUNDS)
print(constants)
result = szo_qq(plant, [0.4, 0.15], bounds=BOUNDS, noise_sd=NOISE, maxfev=400, **constants)
print(result)

figure, (plane, responses) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
grid = np.meshgrid(*(np.linspace(*ends, 30) for ends in BOUNDS))
excess = np.apply_along_axis(scores, 0, grid, 0.7)[1]
plane.contourf(*grid, excess, [0, np.inf], colors=["mistyrose"])
plane.scatter(*result.history.x.T, s=4, label="Readings")
plane.plot(*result.x, "k*", label="Result")
plane.set(xlabel="Proportional gain", ylabel="Integral gain", title="Unsafe gains are red")
plane.legend(loc="lower right")
for label, gains in (("Start", result.history.x[0]), ("Result", result.x)):
    responses.plot(TICK * np.arange(TICKS + 1), step_response(gains, 0.7), label=label)
responses.axhline(1.1, color="red", linestyle=":", label="Limit")
responses.set(xlabel="Time", ylabel="Output")
responses.legend()
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
