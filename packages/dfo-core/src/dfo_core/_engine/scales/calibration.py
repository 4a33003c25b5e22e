"""Trying out each variable's scale, and measuring how much the outputs vary over it."""

from dataclasses import dataclass

import numpy as np

from dfo_core._engine.method import Traits
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Steps, given_derivatives
from dfo_core._engine.scales.axis_probes import AxisProbes, Chords
from dfo_core._engine.scales.scale_search import DOUBTFUL_SCALE, STEP, ScaleSearch
from dfo_core._numerics.arrays import Array

# A short step that changes an output by this share of what the long one does has met noise.
# If it is not that short, its slope must also be the second multiple of the chord's.
_NOISY, _STEEP = 1e-3, 30.0
# A step of this share of the scales should not change an output so many times as fast as chords do.
_SHORT, _STEEPER = 1e-6, 3.0
# An effect is large from this share of the largest.
_LARGE = 0.2
# So many roundings of a value must be below the change that a short step should bring.
_ROUNDINGS = 100 * 2.0**-52


@dataclass(frozen=True)
class Wanted:
    """What a calibration is to find: the `variables`' scales, the sizes of the `outputs`, or both.

    `slopes` says that the algorithm will need short differences anyway. If the run `is_tested`,
    the test for success can still correct a scale.
    """

    variables: bool
    outputs: bool
    slopes: bool = False
    is_tested: bool = False


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a calibration has found, in the units from before it."""

    factors: Array
    """For each variable's scale; powers of two."""
    sizes: Array | None = None
    """Each output's typical change, if that is wanted."""
    curvatures: Array | None = None
    """As `Problem.curvatures`."""


def calibrate(problem: Problem, method: Traits, wanted: Wanted) -> Steps[Calibration]:
    ones, has_tiny = np.ones(problem.scale.size), bool((problem.scale < DOUBTFUL_SCALE).any())
    if not ones.size or not (wanted.outputs or (wanted.variables and has_tiny)):
        return Calibration(ones)
    probes = AxisProbes(problem, method)
    yield from probes.begin()
    slopes = yield from _given_slopes(problem, method)
    if slopes is None or has_tiny:
        chords = yield from probes.chords(STEP * ones)
    else:
        chords = Chords(0 * ones, slopes)
    if slopes is None:
        if wanted.outputs and wanted.slopes:
            slopes = yield from _short_slopes(probes, chords, ones)
        else:
            slopes = np.nan * chords.slopes
    search = ScaleSearch(problem, probes, chords)
    if wanted.variables:
        yield from search.run(slopes, is_final=not wanted.is_tested)
    is_blind = wanted.outputs and wanted.is_tested and not wanted.slopes
    if wanted.variables and is_blind and (yield from _is_steeper_nearby(probes, search)):
        slopes = yield from _short_slopes(probes, search.chords, search.factors)
        # Small ripples are steep too, and the scale must remain long enough to pass over them.
        is_large = search.effects >= _LARGE * search.effects.max(axis=1, keepdims=True)
        slopes = np.where(is_large, slopes, np.nan)
        yield from search.run(slopes, is_final=False)
    if not wanted.outputs:
        return Calibration(search.factors)
    values = np.abs(probes.values)
    sizes = (yield from search.checked_effects()).max(axis=1) / STEP
    sizes[1:] = np.maximum(sizes[1:], values[1:])
    sizes[0] = sizes[0] or values[0]
    curvatures = 2 * (search.chords.slopes - slopes) / search.chords.steps
    is_known = np.isfinite(curvatures)
    return Calibration(
        search.factors, sizes, np.where(is_known, curvatures, 0.0) if is_known.any() else None
    )


def _given_slopes(problem: Problem, method: Traits) -> Steps[Array | None]:
    if not problem.has_gradient or method.typical_sample:
        return None
    slopes = yield from given_derivatives(problem.start)
    return slopes if np.isfinite(slopes).all() and slopes[0].any() else None


def _is_steeper_nearby(probes: AxisProbes, search: ScaleSearch) -> Steps[bool]:
    """One short step in all variables shows if a chord has passed over a swing or a levelling off.

    So a method that needs no slopes pays for them only where they can correct a scale.
    """
    short = max(_SHORT, probes.short_step)
    change = yield from probes.change(short * search.factors * np.sign(search.chords.steps))
    expected = short * np.abs(search.chords.slopes) @ search.factors
    return bool(((np.abs(change) > _STEEPER * expected) & (expected > 0)).any())


def _short_slopes(probes: AxisProbes, chords: Chords, factors: Array) -> Steps[Array]:
    """Forward differences; NaN where they show only noise or rounding."""
    step = probes.short_step
    slopes = (yield from probes.chords(step * factors)).slopes
    is_noise = np.abs(slopes) * step > max(_NOISY, _STEEP * step) * np.abs(chords.slopes) * STEP
    # One may be chance, since a chord can be level.
    if is_noise.sum() > min(1, chords.steps.size - 1):
        return np.nan * slopes
    steepest = np.nan_to_num(np.abs(chords.slopes) * factors).max(axis=1)
    is_rounding = steepest * step < _ROUNDINGS * np.abs(probes.values)
    return np.where(is_rounding[:, None], np.nan, slopes)
