"""Tune a vibration absorber for the worst frequency, although its parts are only within 5%."""

import numpy as np

from dfo_minimax import Box, outer_approximation

MASS_RATIO, OWN_DAMPING = 0.1, 0.1


def amplitude(design, u):
    """The main mass's response. `u` is the frequency, and the errors in damping and tuning."""
    frequency, (damping, tuning) = u[0], design * (1 + u[1:])
    absorber = tuning**2 - frequency**2 + 2j * damping * tuning * frequency
    main = 1 - frequency**2 + 2j * OWN_DAMPING * frequency
    coupling = MASS_RATIO * frequency**2 * (absorber + frequency**2)
    return np.abs(absorber / (main * absorber - coupling))


for tolerance in (0.0, 0.05):
    result = outer_approximation(
        amplitude,
        [0.5, 1.0],
        uncertainty=Box([0, -tolerance, -tolerance], [2.5, tolerance, tolerance]),
        bounds=[(0.01, 1), (0.1, 2)],
    )
    print(f"Parts within {tolerance:.0%}:\n{result}\nActive scenarios:\n{result.scenarios}\n")
