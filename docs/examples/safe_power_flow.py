"""Optimal power flow on the IEEE 30-bus grid, without overloading a line on the way.

The example of §6.3 of Guo, Jiang, Ferrari-Trecate and Kamgarpour, on `case30` of PYPOWER, which
must be installed. The optimum is 576.892.
"""

import numpy as np
from pypower.api import case30, ext2int, makeYbus

from dfo_core import EvaluationFailed, Outputs
from dfo_qcqp import szo_qq

CASE = ext2int(case30())
BASE, BUS, GENERATOR, LINE = (CASE[key] for key in ("baseMVA", "bus", "gen", "branch"))
ADMITTANCE, FROM_END, TO_END = (matrix.toarray() for matrix in makeYbus(BASE, BUS, LINE))
LOAD = (BUS[:, 2] + 1j * BUS[:, 3]) / BASE
SITES = GENERATOR[:, 0].astype(int)  # the first is the slack bus, number 0
OTHERS = np.setdiff1d(np.arange(len(BUS)), SITES)

# The variables, per unit: the power of five generators, then the voltage of all six.
BOUNDS = np.vstack([GENERATOR[1:, [9, 8]] / BASE, BUS[SITES][:, [12, 11]]])
START = np.array([0.01, 0.39, 0.37, 0.046, 0.444, 0.958, 0.975, 1.092, 0.994, 1.051, 1.061])


def voltages(x):
    """The complex voltage at each bus, by Newton's method to full precision."""
    wanted, size, angle = -LOAD, np.ones(len(BUS)), np.zeros(len(BUS))
    wanted[SITES[1:]] += x[:5]
    size[SITES] = x[5:]
    for _ in range(20):
        v = size * np.exp(1j * angle)
        power = v * np.conj(ADMITTANCE @ v)
        mismatch = np.append((power - wanted).real[1:], (power - wanted).imag[OTHERS])
        mutual = v[:, None] * np.conj(ADMITTANCE * v)
        by_angle, by_size = 1j * (np.diag(power) - mutual), (np.diag(power) + mutual) / size
        columns = np.hstack([by_angle[:, 1:], by_size[:, OTHERS]])
        step = np.linalg.solve(np.vstack([columns.real[1:], columns.imag[OTHERS]]), mismatch)
        angle[1:] -= step[: len(BUS) - 1]
        size[OTHERS] -= step[len(BUS) - 1 :]
        if np.abs(step).max() < 1e-9:
            return size * np.exp(1j * angle)
    raise EvaluationFailed("the power flow has no solution")


def measure(x):
    """The cost; the loading of 41 lines at both ends; and 30 voltages against both limits."""
    v = voltages(x)
    megawatts = BASE * np.append((v[0] * np.conj(ADMITTANCE[0] @ v) + LOAD[0]).real, x[:5])
    cost = np.polyval(CASE["gencost"][:, 4:7].T, megawatts).sum()
    ends = LINE[:, :2].astype(int).T
    flows = BASE * np.abs(v[ends] * np.conj([FROM_END @ v, TO_END @ v]))
    loading = ((flows / LINE[:, 5]) ** 2 - 1).ravel()
    return np.concatenate([[cost], loading, np.abs(v) - BUS[:, 11], BUS[:, 12] - np.abs(v)])


def plant(x):
    values = measure(x)
    return Outputs(values[0], ineq=values[1:])


def constants(model=measure, points=24, margin=2.0, width=1e-3):
    """L and M for each output: `margin` times the most that a model shows at corners of the bounds.

    A model may be run anywhere. Here it is exact; a rough one needs a larger margin.
    """
    rng, steps = np.random.default_rng(0), width * np.eye(len(BOUNDS))
    slopes, curvatures = [], []
    for x in np.where(rng.random((points, len(BOUNDS))) < 0.5, *BOUNDS.T):
        centre, singles = model(x), np.array([model(x + step) for step in steps])
        pairs = np.array([[model(x + one + other) for other in steps] for one in steps])
        hessians = (pairs - singles - singles[:, None] + centre) / width**2
        slopes.append(np.linalg.norm(singles - centre, axis=0) / width)
        curvatures.append(np.linalg.norm(hessians, ord=2, axis=(0, 1)))
    return margin * np.max(slopes, axis=0), margin * np.max(curvatures, axis=0)


def problem():
    lipschitz, smoothness = constants()
    # Newton's method leaves more rounding in the values than a plain formula would.
    noise = np.append(1e-10, np.full(lipschitz.size - 1, 1e-12))
    keywords = {"lipschitz": lipschitz, "smoothness": smoothness, "noise": noise}
    return {"fun": plant, "x0": START, "bounds": BOUNDS, **keywords}


if __name__ == "__main__":
    result = szo_qq(**problem(), maxfev=3000)
    print(result)
    print(f"start: {result.history.fun[0]:.1f}, unsafe samples: {result.unsafe_count}")
