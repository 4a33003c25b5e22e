"""Corrects the scales that the start suggests, by the effect of each variable on the outputs.

A variable's effect on an output is the change that a move of half its scale brings. Scales are
right when the effects are alike. All comparisons are between effects and values of one output, so
its units do not matter.
"""

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Steps
from dfo_core._engine.scales.axis_probes import AxisProbes, Chords
from dfo_core._numerics.arrays import Array, Mask

# A start below this may be a tiny variable or may stand for zero.
DOUBTFUL_SCALE = 7e-4
STEP = 0.5
_MOST_ROUNDS, _MOST_PASSES = 14, 3
# An output has levelled off, or swings, if its slope is this many times that of the chord.
_SATURATED = 8.0
# An effect is too large at this multiple of the usual one. That is the other variables', or the
# second share of the output's value if that is more.
_DOMINANT, _OF_VALUE = 16.0, 0.3
# All effects may be too large together: then they are this many times the objective's value, and
# are brought down to the second multiple.
_STEEP, _STEEP_AIM = 300.0, 1.5
_ABSURD = 1e5
# An effect within this factor of its aim is good enough.
_NEAR = 3.0
# An effect is too small below this share of the largest. If the start says nothing of the scale,
# it is so below the second share of that, or the third of the output's value.
_UNFELT, _UNFELT_IF_BLANK, _UNFELT_OF_VALUE = 0.05, 0.1, 0.05
# The most that a scale grows in one round, as a power of two: if it has an effect, and if it has
# had none twice.
_FASTEST, _FASTEST_UNFELT = 6, 16
# A scale stops growing where the effect is this far from being linear or quadratic in it.
_BENT = 4.0
# Bounds this many scales apart say nothing of a variable's size.
_OPEN = 1e15


class ScaleSearch:
    """Finds the `factors` that multiply the scales. `chords` are the probes at those."""

    def __init__(self, problem: Problem, probes: AxisProbes, chords: Chords) -> None:
        self._problem, self._probes, self.chords = problem, probes, chords
        self.factors = np.ones(problem.scale.size)
        self._values = np.abs(probes.values)[:, None]
        self._noise: Array | None = None
        self._most_growth = np.full(self.factors.size, 2.0**_FASTEST)
        self._is_blank = (problem.start.x == 0) | (problem.scale < DOUBTFUL_SCALE)

    @property
    def effects(self) -> Array:
        """A row for each output, a column for each variable."""
        return _effects(self.chords, self.factors)

    def run(self, slopes: Array, is_final: bool) -> Steps[None]:
        """`slopes` are those at the start itself, or NaN.

        `is_final` says that no test will catch a scale that has grown too large, so that a start
        which says anything is not overruled beyond 1 in the user's units.
        """
        if is_final:
            self._most_growth = np.minimum(self._most_growth, 1 / self._problem.scale)
        self._noise = np.zeros(self._values.shape) if np.isfinite(slopes).any() else None
        yield from self._shrink_saturated(slopes)
        yield from self._shrink_dominant(np.ones(self.factors.size, bool))
        yield from self._grow_unfelt()
        yield from self._shrink_dominant(self.factors > 2**_FASTEST)

    def checked_effects(self) -> Steps[Array]:
        """The effects. One that dwarfs all else may stand for a failure, and is probed again."""
        effects = self.effects
        usual = np.maximum(self._values, self._median(np.ones(self.factors.size, bool)))
        which = (_largest_ratio(effects, usual) > _ABSURD) & (self.chords.steps != 0)
        again = _effects((yield from self._probe(0.7 * self.factors, which)), self.factors)
        return np.where(again > 0, np.minimum(effects, 2 * again), effects)

    def _probe(self, factors: Array, which: Mask) -> Steps[Chords]:
        return self._probes.chords(STEP * factors * which)

    def _keep(self, chords: Chords, factors: Array, which: Mask) -> None:
        self.chords = self.chords.updated(chords, which)
        self.factors = np.where(which, factors, self.factors)

    def _shrink_saturated(self, slopes: Array) -> Steps[None]:
        """An angle far from its origin, say, has a modest effect however large its scale is."""
        which, columns = np.ones(self.factors.size, bool), np.arange(self.factors.size)
        for attempt in range(_MOST_PASSES):
            ratios = np.nan_to_num(np.abs(slopes / self.chords.slopes), posinf=0.0)
            worst = ratios.argmax(axis=0), columns
            which &= ratios[worst] > _SATURATED
            if not attempt:
                # A chord across a valley is level too, but a quarter of it is nearly as steep.
                nearer = yield from self._probe(self.factors / 4, which)
                which &= np.abs(nearer.slopes / slopes)[worst] < 0.5
            factors = self.factors / 2 ** np.clip(np.round(np.log2(ratios[worst])), 1, 9)
            chords = yield from self._probe(factors, which)
            which &= np.abs(chords.slopes / self.chords.slopes)[worst] > 3
            # Noise makes both steep, but changes the value alike over any step.
            effects = np.maximum(_effects(chords, factors), self.effects)[worst]
            which &= effects > 30 * self._probes.short_step * np.abs(slopes)[worst]
            self._keep(chords, factors, which)

    def _shrink_dominant(self, candidates: Mask) -> Steps[None]:
        """Shrink scales of too large an effect, as at a far origin, or at zero in small units."""
        values = self._values
        for _ in range(_MOST_PASSES):
            peers = self._median(~self._is_blank)
            usual = np.maximum(_OF_VALUE * values, peers)
            usual = np.where(usual > 0, usual, self._median(np.ones(candidates.size, bool)))
            is_dominant = _largest_ratio(self.effects, usual) > _DOMINANT
            is_steep = (self.effects[0] > _STEEP * values[0]) & (values[0] > 0)
            if not (which := (is_dominant | is_steep) & candidates).any():
                return
            if self._noise is None:
                # Beside effects that are only noise, any real one would seem too large.
                is_weakest = np.arange(which.size) == self.effects[0].argmin()
                self._noise = (yield from self._probes.noise(self.factors * is_weakest))[:, None]
                return (yield from self._shrink_dominant(candidates))
            others = self._median(~which & (~self._is_blank | (self.factors < 1)))
            aims = np.where(others > 0, np.maximum(_OF_VALUE * values, others), usual)
            aims = np.where(is_dominant, aims, np.inf)
            aims[0] = np.minimum(aims[0], np.where(is_steep, _STEEP_AIM * values[0], np.inf))
            among = np.where(peers > 0, usual, self._median(np.ones(candidates.size, bool)))
            is_sure = _largest_ratio(self.effects, np.maximum(among, usual)) > _DOMINANT
            yield from self._shrink_to(aims, which, ~is_sure)
            candidates = candidates & ~which

    def _median(self, which: Mask) -> Array:
        """The median effect of these variables, as a column; zero if they have none."""
        effects = self.effects * which
        effects *= effects > (0.0 if self._noise is None else self._noise)
        ordered = np.sort(np.where(effects > 0, effects, np.inf), axis=1)
        middle = np.maximum((effects > 0).sum(axis=1, keepdims=True) - 1, 0) // 2
        medians = np.take_along_axis(ordered, middle, axis=1)
        return np.where(medians < np.inf, medians, 0.0)

    def _shrink_to(self, aims: Array, which: Mask, needs_bend: Mask) -> Steps[None]:
        """Secant steps on the logarithms of the scales and of the effects.

        A variable stops where its effect no longer falls, which is noise. One that `needs_bend`
        stops where the effect is linear, since the output's value may be near zero by chance.
        """
        powers, ratios = np.full(which.size, 2.0), _largest_ratio(self.effects, aims)
        low, high = np.zeros(which.size), self.factors.copy()
        for _ in range(_MOST_ROUNDS):
            which = which & (2 * low < high) & (np.abs(np.log(ratios)) > np.log(_NEAR))
            if not which.any():
                return
            shifts = np.clip(np.round(-np.log2(ratios) / powers), -10, 10)
            factors = np.clip(self.factors * 2**shifts, 2 * low, high / 2)
            chords = yield from self._probe(factors, which)
            new = _largest_ratio(_effects(chords, factors), aims)
            powers = np.nan_to_num(np.log(new / ratios) / np.log(factors / self.factors))
            which &= (powers > np.where(needs_bend, 1.3, 0.5)) | (new == 0) & ~needs_bend
            powers = np.clip(powers, 1, 8)
            self._keep(chords, factors, which & (new > 0))
            low, high = np.where(new < 1, factors, low), np.where(new < 1, high, factors)
            ratios = np.where(new > 0, new, ratios)

    def _grow_unfelt(self) -> Steps[None]:
        """Grow scales of too small an effect, as of a start at zero, or near it by chance."""
        which, columns = self.factors == 1, np.arange(self.factors.size)
        for attempt in range(_MOST_ROUNDS):
            effects, needed = self.effects, self._needed(which)
            felt = _largest_ratio(effects, needed)
            # With nothing to compare its effect to, a variable that is bounded grows while linear.
            is_adrift = self._is_blank & effects.any(axis=0) & (felt == 0)
            mutual = _largest_ratio(effects, _UNFELT_IF_BLANK * effects.max(axis=1, keepdims=True))
            felt = np.where(
                self._is_blank & (mutual < 1) & ((mutual < felt) | is_adrift), mutual, felt
            )
            room = np.floor(np.log2(self._most_factors(felt > 0) / self.factors))
            if not (which := which & (felt < 1) & (room >= 1)).any():
                return
            fastest = np.where((felt > 0) | (attempt < 2), _FASTEST, _FASTEST_UNFELT)
            growth = 2 ** np.minimum(np.clip(np.ceil(np.log2(2 / felt)), 1, fastest), room)
            chords = yield from self._probe(self.factors * growth, which)
            new = _effects(chords, self.factors * growth)
            rows = np.nan_to_num(np.where(needed > 0, new / needed, new > 0)).argmax(axis=0)
            rise = (new / effects)[rows, columns] / growth
            is_bent = (rise > np.maximum(_BENT, 2 * growth * (felt > 0))) | (rise < 1 / _BENT)
            which &= ~(is_bent & (rise < np.inf) & ~self._is_tiny())
            self._keep(chords, self.factors * growth, which)

    def _needed(self, is_growing: Mask) -> Array:
        """The effect that each variable must have on at least one output."""
        effects = self.effects
        settled = (effects * ~(is_growing & self._is_blank)).max(axis=1, keepdims=True)
        # A constraint that the start meets exactly says nothing by its value.
        is_met = self._values < effects.max(axis=1, keepdims=True)
        is_met[0] = False
        if_blank = np.maximum(_UNFELT_OF_VALUE * self._values * ~is_met, _UNFELT_IF_BLANK * settled)
        # One large effect among several says more of its own variable than of the others.
        top = np.sort(effects, axis=1)[:, -2:]
        large = np.where((effects > 0).sum(axis=1) > 2, top[:, 0], top[:, -1])[:, None]
        return np.where(self._is_blank, if_blank, _UNFELT * large)

    def _most_factors(self, has_effect: Mask) -> Array:
        """A variable without any effect grows only if its start says nothing of its size.

        It does so as far as its bounds suggest, or without bounds to 1 in the user's units.
        """
        widths, scale = self._problem.widths, self._problem.scale
        unbounded = np.where(self._is_tiny(), np.minimum(widths / 8, 1 / scale), 0.0)
        blind = self._is_blank * np.where(widths < _OPEN, widths / 8, unbounded)
        most = np.where(self._is_blank, 2.0**60 / np.minimum(scale, 1), self._most_growth)
        return np.where(has_effect, np.minimum(widths / 2, most), blind)

    def _is_tiny(self) -> Mask:
        return self._problem.scale * self.factors < DOUBTFUL_SCALE


def _effects(chords: Chords, factors: Array) -> Array:
    # A chord that failures have shortened may span a jump, so it is not extrapolated.
    lengths = np.where(
        chords.is_broken, np.minimum(4 * np.abs(chords.steps), STEP * factors), STEP * factors
    )
    effects: Array = np.nan_to_num(np.abs(chords.slopes)) * lengths
    return effects


def _largest_ratio(effects: Array, references: Array) -> Array:
    """Each variable's largest effect over its reference, among the outputs that have one."""
    ratios: Array = np.where(references > 0, effects / references, 0.0).max(axis=0)
    return ratios
