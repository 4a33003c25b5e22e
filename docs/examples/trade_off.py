"""The trade between the mass and the sag of a cantilever tube that must not yield.

Give a file name to save the plot: `python trade_off.py front.png`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from dfo_core import Outputs
from dfo_directsearch import pareto_front

LENGTH, LOAD, MODULUS, STRENGTH = 1500.0, 2000.0, 210e3, 235.0  # in mm and N


def simulate(design):
    height, width, wall = design
    inner_height, inner_width = height - 2 * wall, width - 2 * wall
    inertia = (width * height**3 - inner_width * inner_height**3) / 12
    mass = 7.85e-6 * LENGTH * (width * height - inner_width * inner_height)
    sag = LOAD * LENGTH**3 / (3 * MODULUS * inertia)
    used = [LOAD * LENGTH * height / 2 / inertia / STRENGTH, height / wall / 35]
    return Outputs([mass, sag], ineq=np.subtract(used, 1))


result = pareto_front(simulate, [80, 50, 4], bounds=[(40, 120), (30, 80), (2, 8)], maxfev=120)
print(result.message)
light = result.fun[:, 1] <= 5
print("The lightest tube that sags by at most 5 mm:", result.x[light][0], result.fun[light][0])

result.plot().axes[0].set(xlabel="Mass, kg", ylabel="Sag, mm")
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
