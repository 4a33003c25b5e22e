"""A nonconvex problem whose solution, the origin, is a corner of the safe set.

The example of §6.1 of Guo, Jiang, Ferrari-Trecate and Kamgarpour, with their constants.
"""

from dfo_core import Outputs
from dfo_qcqp import szo_qq


def plant(x):
    outside_a_disc = 0.5 - (x[0] + 0.5) ** 2 - (x[1] - 0.5) ** 2
    return Outputs(0.1 * x[0] ** 2 + x[1], ineq=[outside_a_disc, x[1] - 1, x[0] ** 2 - x[1]])


def problem():
    return {"fun": plant, "x0": [0.9, 0.9], "lipschitz": 5, "smoothness": 3}


if __name__ == "__main__":
    result = szo_qq(**problem())
    print(result)
    print(f"unsafe samples: {result.unsafe_count}")
