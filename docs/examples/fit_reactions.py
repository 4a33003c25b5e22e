"""Fit the rates of the reactions A -> B <-> C to noisy measurements, with error bars.

The rates are known only to within decades, so their logarithms are searched.
Give a file name to save the plot: `python fit_reactions.py fit.png`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from dfo_core import Outputs
from dfo_directsearch import log_ds

TRUE_RATES, ERROR = np.array([0.9, 0.25, 0.04]), 0.015
TIMES = np.linspace(0.5, 20, 14)


def concentrations(rates, times=TIMES):
    def change(_, y):
        first, second = rates[0] * y[0], rates[1] * y[1] - rates[2] * y[2]
        return [-first, first - second, second]

    return solve_ivp(change, (0, 20), [1, 0, 0], "LSODA", times, rtol=1e-7, atol=1e-10).y


measured = concentrations(TRUE_RATES) + ERROR * np.random.default_rng(0).normal(size=(3, 14))
result = log_ds(
    lambda rates: Outputs(residuals=concentrations(rates) - measured),
    [0.1, 0.1, 0.1],
    bounds=[(1e-4, 1e2)],
    log_scale=True,
)
errors = result.stderr
print(result)

figure, (curves, rates) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
smooth = np.linspace(0, 20, 200)
for name, points, curve in zip("ABC", measured, concentrations(result.x, smooth), strict=True):
    (line,) = curves.plot(smooth, curve, label=name)
    curves.errorbar(TIMES, points, 2 * ERROR, fmt=".", color=line.get_color())
curves.set(xlabel="Time", ylabel="Concentration")
curves.legend()
names = [
    f"{name}\n{x:.3f} ± {2 * e:.3f}"
    for name, x, e in zip(["A → B", "B → C", "C → B"], result.x, errors, strict=True)
]
rates.errorbar(names, result.x / TRUE_RATES, 2 * errors / TRUE_RATES, fmt="o", capsize=4)
rates.axhline(1, color="grey", linewidth=0.8)
rates.set(ylabel="Fitted over true rate, ± 2 σ", xlim=(-0.5, 2.5))
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
