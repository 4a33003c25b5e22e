"""Choose the material and the stock diameter of a strut, and the wall that goes with them.

The strut is a tube that must neither yield nor buckle. Each kilogram costs its price, and 4 more
for being carried. The figures for the materials are rough ones.
"""

import numpy as np

from dfo_core import Outputs
from dfo_directsearch import log_ds

LENGTH, LOAD = 1500.0, 40e3  # in mm and N
DIAMETERS = [25, 30, 35, 40, 50, 60, 80]
# Modulus and strength in MPa, density in kg/l, price per kg.
MATERIALS = {
    "mild steel": (210e3, 235, 7.85, 1.0),
    "titanium": (114e3, 830, 4.43, 30.0),
    "aluminium": (70e3, 240, 2.70, 4.0),
    "brass": (100e3, 200, 8.50, 7.0),
}
NAMES = list(MATERIALS)


def simulate(design):
    wall, diameter, material = design
    modulus, strength, density, price = MATERIALS[NAMES[int(material)]]
    bore = diameter - 2 * wall
    area, inertia = np.pi / 4 * (diameter**2 - bore**2), np.pi / 64 * (diameter**4 - bore**4)
    buckling = np.pi**2 * modulus * inertia / LENGTH**2
    used = [1.5 * LOAD / area / strength, 2 * LOAD / buckling, diameter / wall / 40]
    return Outputs(1e-6 * density * area * LENGTH * (price + 4), ineq=np.subtract(used, 1))


result = log_ds(
    simulate,
    [5, 50, 0],
    bounds=[(0.5, 10), (25, 80), (0, len(NAMES) - 1)],
    choices=[None, DIAMETERS, None],
    categorical=[False, False, True],
)
print(result.message)
for option, best in result.options[2].items():
    print(f"{NAMES[option]:>10}: {best.x[1]:.0f} × {best.x[0]:.2f} mm costs {best.fun:.2f}")
