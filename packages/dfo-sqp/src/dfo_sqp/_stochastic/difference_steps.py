"""The steps of differences on common samples, which must be long enough to change the values."""

import numpy as np

from dfo_core.engine import Array, Mask, VariableScales

# Longer than for exact values, since a sample's value may be far larger than the mean.
_FIRST_SHARE = 3e-7
# Rounding may be this share of the steepest slope that a variable has had.
_HIDDEN = 1e-4
_FASTEST_GROWTH, _LONGEST_SHARE = 300.0, 0.02
# A variable that has fallen below its unit is measured by its own size, down to this share.
_SMALLEST = 1e-3
# Of N samples, a difference should cross a jump in this share times N to this power. That
# balances the noise of a short step against the bias of a long one.
_JUMPING, _JUMPING_POWER = 0.6, -0.22
# Such a step begins at the first share of a unit, and goes up to the second.
_FIRST_ACROSS, _LONGEST_ACROSS = 0.1, 2e3
# It changes by at most this factor at a time. A bend of this share of a jump counts as one.
_FASTEST_FIT, _LIKE_A_JUMP = 4.0, 0.1
# From so many bends on, their signs say something.
_ENOUGH = 6
# A mean change of so many jumps shows a staircase.
_STAIRS = 2.0
# A step that crosses none grows by this factor only, or it might pass over all of them.
_FEELING = 1.4


class DifferenceSteps:
    """The differences' step in each variable. `errors` is what rounding did to the last slopes.

    `jump` is the height of the jumps in the samples' values, if any have been found, and
    `crosses` says that the last differences crossed some. A step `is_too_long` if many samples
    bend the same way over it, as when it spans a whole dip.
    """

    def __init__(self, scales: VariableScales, start: Array, paper: bool) -> None:
        self._scales, self._first, self._may_fall = scales, np.abs(start), not paper
        self._shares = np.full(start.size, _FIRST_SHARE)
        self._steepest, self.errors = np.zeros((2, start.size))
        self._is_centred, self.jump = False, 0.0
        self._jumped, self._net, self._changed, self._seen = np.zeros((4, start.size))
        self._crossed_at = np.full(start.size, np.inf)
        self.crosses = self.is_too_long = False

    @property
    def is_central(self) -> Mask:
        """A lengthened step is taken to both sides, or the curvature would spoil it."""
        return (self._shares > _FIRST_SHARE) | self._is_centred

    def centre(self) -> bool:
        """Take all steps to both sides from now on. Returns whether that is a change."""
        is_new, self._is_centred = not self.is_central.all(), True
        return is_new

    def own_units(self, x: Array) -> Array:
        """The units, less where a variable has fallen far below its own after a far start."""
        units = self._scales.units(x)
        fallen = np.clip(np.abs(x), _SMALLEST * units, units)
        return np.where(self._may_fall & (np.abs(x) < self._first), fallen, units)

    def at(self, x: Array) -> Array:
        units = np.where(self._shares > _FIRST_SHARE, self._scales.units(x), self.own_units(x))
        steps: Array = self._shares * units
        return steps

    def watch(self, values: Array, slopes: Array, steps: Array) -> None:
        """Take note of the `values` of some samples, and their `slopes` over `steps`."""
        mantissas = np.frexp(np.append(values, values[0] + slopes[0] * steps))[0]
        is_single = np.allclose(mantissas, mantissas.astype(np.float32), rtol=1e-15, atol=0)
        epsilon = float(np.finfo(np.float32 if is_single else float).eps)
        self.errors = epsilon * np.abs(values).mean() / np.abs(steps)
        self._steepest = np.maximum(self._steepest, np.abs(slopes).mean(axis=0) - self.errors)

    def cross_jumps(self, height: float, distance: float) -> None:
        """Take steps from now on that are long enough to show the slope of the mean."""
        self.jump, self._is_centred = height, True
        self._shares[:] = max(_FIRST_ACROSS, distance)

    def watch_jumps(self, variable: int, bends: Array, changes: Array) -> None:
        """Take note of the second and the first differences of some samples."""
        signs = np.sign(bends[np.abs(bends) > _LIKE_A_JUMP * self.jump])
        self._jumped[variable] += signs.size
        self._net[variable] += signs.sum()
        self._changed[variable] += np.abs(changes).sum()
        self._seen[variable] += bends.size

    def _fit_to_jumps(self) -> bool:
        """Fit the steps to the jumps. Returns whether they changed because they crossed none."""
        seen, jumped, old = np.maximum(self._seen, 1), self._jumped, self._shares
        factors = _JUMPING * seen ** (1 + _JUMPING_POWER) / np.maximum(jumped, 0.5)
        # Over several stairs of a rounded value, a shorter step would only add noise.
        factors = np.where(self._changed > _STAIRS * self.jump * seen, np.fmax(factors, 1), factors)
        # Bends of one sign show that the slope changes within the step. Its relative bias is about
        # the square of their share, and should be below its noise.
        even = jumped**0.75 / np.maximum(np.abs(self._net), 1)
        factors = np.where(jumped > _ENOUGH, np.minimum(factors, even**2), factors)
        factors = np.where(self._seen, np.clip(factors, 1 / _FASTEST_FIT, _FASTEST_FIT), 1.0)
        # The share may grow far faster than the step, as in a tail, so the fit is damped.
        factors = np.where(jumped > 0, np.sqrt(factors), np.minimum(factors, _FEELING))
        self._shares = np.clip(old * factors, 2 * _FIRST_SHARE, _LONGEST_ACROSS)
        # One that has passed over them all goes back, once.
        is_beyond = (jumped == 0) & (old > _FASTEST_FIT * self._crossed_at)
        self._shares[is_beyond] = self._crossed_at[is_beyond] / 2
        self._crossed_at = np.where(jumped > 0, old, np.where(is_beyond, np.inf, self._crossed_at))
        if self._seen.any():
            self.crosses = bool(jumped.any())
            self.is_too_long = bool(((np.abs(self._net) > seen / 4) & (jumped > _ENOUGH)).any())
        self._jumped, self._net, self._changed, self._seen = np.zeros((4, old.size))
        return not self.crosses and bool((self._shares != old).any())

    def lengthen(self) -> bool:
        """Lengthen the steps whose slopes are lost in rounding. Returns whether any were."""
        if self.jump:
            return self._fit_to_jumps()
        excess = self.errors / (_HIDDEN * self._steepest)
        which = (excess > 1) & (self._shares < _LONGEST_SHARE)
        longer = np.minimum(self._shares * np.minimum(10 * excess, _FASTEST_GROWTH), _LONGEST_SHARE)
        self._shares[which], self.errors[which] = longer[which], 0.0
        return bool(which.any())
