"""The least gain that counts against a point, from `tol` and the sizes that the run has measured.

Each measure of size can be far too large: a variable's if its origin is distant, and the run's gain
if its start was. So the least of several is taken.
"""

import numpy as np

from dfo_core._engine.success.probes import Probes
from dfo_core._numerics.arrays import Array, Mask

# A gain counts from these multiples of `tol`: of the objective's variation over the variables'
# sizes, of what the run has gained, and of the objective's value.
_OF_VARIATION, _OF_GAIN, _OF_VALUE = 3.0, 10.0, 300.0
# However loose `tol` is, a gain of this share of any of them counts.
_LARGEST_SHARE = 0.05
# A gain that a step of this many times `tol` brings does not count.
_NEGLIGIBLE_STEP, _LONGEST = 10.0, 1e-2
# A variable is surely as large as this share of its size.
SURELY = 1e-4
# A value near zero may lower the margin to this share at most.
_NEAR_ZERO = 1e-5
# A variable that has fallen towards zero still has this share of its size.
_FALLEN = 1e-3
# Dependent constraints have huge multipliers, so they raise the margin by this factor at most.
_BOUGHT = 30.0


def least_gain(probes: Probes, free: Mask, tol: float) -> float:
    """The least gain beyond the noise. The `free` variables are off their bounds."""
    centre, sizes = probes.centre, probes.sizes
    if (logarithmic := probes.problem.logarithmic) is not None:
        # However many decades a variable has crossed, its size is its own value.
        sizes = np.where(logarithmic, np.minimum(sizes, 1 / probes.problem.scale), sizes)
    of_variation, of_gain, of_value = np.minimum(
        tol * np.array([_OF_VARIATION, _OF_GAIN, _OF_VALUE]), _LARGEST_SHARE
    )
    variations = _changes(probes, sizes)
    chosen = variations[variations * free > 0] if (variations * free).any() else variations
    gained = of_gain * probes.run_gain
    share = min(_NEGLIGIBLE_STEP * tol, max(1e-3, min(tol, _LONGEST))) * free
    step = share * np.minimum(sizes, np.abs(centre.x))
    negligible = min(
        _changes(probes, step).sum(), max(gained, _changes(probes, SURELY * step).sum())
    )
    margin = max(min(of_variation * np.median(chosen), gained), negligible)
    spans = np.clip(np.abs(centre.x), _FALLEN * sizes, sizes)
    finest = _least_positive(_changes(probes, share * spans))
    floor = min(_NEAR_ZERO * margin, of_variation * _least_positive(_changes(probes, spans)))
    # A gain means little if the violation that is tolerated can buy as much.
    tolerated = min(np.abs(probes.weights[1:]) @ probes.problem.tolerances / 3, _BOUGHT * margin)
    margin = max(min(margin, max(of_value * abs(centre.f), finest, floor)), tolerated)
    return float(np.nan_to_num(margin))


def faint_change(probes: Probes) -> float:
    """A level far below any change that the probes have shown."""
    return 1e-20 * _least_positive(_changes(probes, probes.steps))


def _changes(probes: Probes, steps: Array) -> Array:
    """What each variable's step does to the objective, with the Lagrangian's curvature."""
    bends = np.abs(probes.weights @ probes.bends) / 2
    changes: Array = (np.abs(probes.slopes[0]) + bends * steps) * steps
    return changes


def _least_positive(values: Array) -> float:
    return float(values[values > 0].min()) if (values > 0).any() else 0.0
