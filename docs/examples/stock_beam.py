"""Design the cheapest welded I-beam from stock plates, with a whole number of stiffeners.

Plates come in steps of 2 mm and flanges in widths of 10 mm. The web is cut to any height.
Give a file name to save the plot: `python stock_beam.py beam.png`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from dfo_core import Outputs
from dfo_directsearch import log_ds

SPAN, LOAD, MODULUS, STRENGTH = 12e3, 60.0, 210e3, 235.0  # in mm and N


def simulate(design):
    height, web, width, flange, stiffeners = design
    inertia = web * height**3 / 12 + width * flange * (height + flange) ** 2 / 2
    stress = LOAD * SPAN**2 / 8 * (height / 2 + flange) / inertia
    sag = 5 * LOAD * SPAN**4 / (384 * MODULUS * inertia)
    panel = SPAN / (stiffeners + 1)
    buckling = 0.9 * MODULUS * (5.34 + 4 * (height / panel) ** 2) * (web / height) ** 2
    shear = LOAD * SPAN / 2 / (height * web)
    kilograms = 7.85e-6 * SPAN * (height * web + 2 * width * flange)
    used = [stress / STRENGTH, sag / (SPAN / 300), 1.3 * shear / buckling, width / flange / 24]
    return Outputs(kilograms + 9 * stiffeners, ineq=np.subtract(used, 1))


result = log_ds(
    simulate,
    [1000, 12, 300, 24, 4],
    bounds=[(300, 1500), (4, 20), (100, 500), (6, 40), (0, 20)],
    granularity=[0, 2, 10, 2, 0],
    integrality=[0, 0, 0, 0, 1],
    global_search=True,
    maxfev=1000,
)
print(result)

height, web, width, flange, stiffeners = result.x
history = result.history
figure, (costs, section) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
feasible = np.where(history.maxcv <= 1e-6, history.fun, np.nan)
costs.plot(feasible, ".", color="lightgrey", label="Feasible designs")
costs.plot(np.fmin.accumulate(feasible), label="Best so far")
costs.set(
    xlabel="Evaluations", ylabel="Cost, in kg of steel", ylim=(0.95 * result.fun, feasible[0])
)
costs.legend()
section.bar(
    0,
    [flange, height, flange],
    [width, web, width],
    [-flange, 0, height],
    linewidth=1,
    edgecolor="C0",
)
section.set(aspect="equal", xlim=(-600, 600), xlabel="mm")
plates = f"Web {height:.0f} × {web:.0f}, flanges {width:.0f} × {flange:.0f}"
section.set_title(f"{plates}, {stiffeners:.0f} stiffeners", fontsize="medium")
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
