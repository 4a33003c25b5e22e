"""Tune a vibration absorber for the worst frequency, although its parts are only within 5%.

The absorber has little room, so its stroke must stay within a limit in every case.
"""

import numpy as np

from dfo_core import Outputs
from dfo_minimax import Box, outer_approximation

MASS_RATIO, OWN_DAMPING, MOST_STROKE, TOLERANCE = 0.1, 0.1, 5.0, 0.05


def respond(design, u):
    """The main mass's amplitude, and the stroke's excess. `u` is the frequency and tuning error."""
    frequency, damping, tuning = u[0], design[0], design[1] * (1 + u[1])
    absorber = tuning**2 - frequency**2 + 2j * damping * tuning * frequency
    main = 1 - frequency**2 + 2j * OWN_DAMPING * frequency
    divisor = np.abs(main * absorber - MASS_RATIO * frequency**2 * (absorber + frequency**2))
    return Outputs(np.abs(absorber) / divisor, ineq=[frequency**2 / divisor - MOST_STROKE])


result = outer_approximation(
    respond,
    [0.5, 1.0],
    uncertainty=Box([0, -TOLERANCE], [2.5, TOLERANCE]),
    bounds=[(0.01, 1), (0.1, 2)],
)
print(f"{result}\nActive scenarios:\n{result.scenarios}")
print(f"The longest stroke is {MOST_STROKE + result.worst_ineq[0]:.4f},", end=" ")
print(f"at u = {result.worst_ineq_cases[0]}")
