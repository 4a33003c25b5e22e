"""Six steps of open-loop control with unknown dynamics, improved by safe trials alone.

The example of §6.2 of Guo, Jiang, Ferrari-Trecate and Kamgarpour. Their limit of 1.5 on the inputs
leaves no strictly feasible point, so it is 1.6 here. The optimum is the same, 5.96398.
"""

import numpy as np

from dfo_core import Outputs
from dfo_qcqp import szo_qq

HORIZON, FIRST_STATE = 6, np.ones(2)


def free_motion(state):
    return np.array([[1.1, 1.0], [-0.5, 1.1]]) @ state + [0.1 * state[1] ** 2, 0]


def plant(inputs):
    """The cost of a trial. All limits count as unknown, those on the inputs too."""
    states = [FIRST_STATE]
    for push in inputs.reshape(HORIZON, 2):
        states.append(free_motion(states[-1]) + push)
    path = np.ravel(states[1:])
    limits = np.concatenate([path - 0.7, -path - 0.7, inputs - 1.6, -inputs - 1.6])
    return Outputs(0.5 * path @ path + 2 * inputs @ inputs, ineq=limits)


def cautious_inputs():
    """Push toward the origin as hard as is allowed."""
    state, inputs = FIRST_STATE, []
    for _ in range(HORIZON):
        inputs.append(np.clip(-free_motion(state), -1.55, 1.55))
        state = free_motion(state) + inputs[-1]
    return np.ravel(inputs)


def problem():
    constants = [150] + [20] * 48  # the paper's for the constraints; the cost is steeper
    return {"fun": plant, "x0": cautious_inputs(), "lipschitz": constants, "smoothness": constants}


if __name__ == "__main__":
    result = szo_qq(**problem(), tol=1e-3)
    print(result)
    print(f"start: {result.history.fun[0]:.2f}, unsafe samples: {result.unsafe_count}")
