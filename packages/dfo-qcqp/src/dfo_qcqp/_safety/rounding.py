"""How far rounding may have moved a value."""

import math

import numpy as np

from dfo_core.engine import Array, Mask
from dfo_qcqp._safety.printed_digits import PrintedDigits

# Eight roundings, each of the largest term that a function is likely to add up.
ROUNDING = 4 * np.finfo(float).eps
_SPACINGS = 8.0
# Values that end in more zero bits than single precision explains do so by chance.
_COARSEST = 2.0**-23
# Far from the origin, the quadratic term counts as at most this many times the linear one.
_MOST_CANCELLATION = 300.0
# Equal values count as constant after this many widths of a difference.
_CONSTANT_AFTER = 1e3
# Slopes are remembered for a while, since they vanish where terms cancel.
_MEMORY = 0.5


class Rounding:
    """The error is `ROUNDING` times the terms of a function's expansion about the origin.

    To that comes the spacing of the values, which shows what the expansion cannot: single
    precision, or a large hidden term as in `load - 1e9`. Until there are differences, the Lipschitz
    constant stands for the gradient. `|x|` is the largest so far, and at least `extent`, as terms
    do not vanish with `x`. Last comes a whole unit of the last digit, if values have few.
    """

    def __init__(self, lipschitz: Array, sizes: Array, extent: Array, is_measured: Mask) -> None:
        count, self._sizes = lipschitz.size, sizes
        self._slopes = np.repeat(lipschitz[:, None], sizes.size, axis=1)
        self._extent, self._curvatures = extent, np.zeros(count)
        self._hidden, self._unchanged = np.zeros(count), np.zeros(count)
        self._last: tuple[Array, Array] | None = None
        self._outputs = {i: PrintedDigits() for i in range(count) if is_measured[i]}
        self._steps, self._digits = np.zeros(count), np.full(count, np.inf)

    def error(self, values: Array, x: Array) -> Array:
        linear = self._slopes @ np.maximum(np.abs(x), self._extent)
        error: Array = ROUNDING * (np.abs(values) + linear) + self._hidden
        return error + self.last_digit(values)

    @property
    def has_learnt(self) -> bool:
        return self._last is not None

    @property
    def is_objective_level(self) -> bool:
        """Whether all differences so far have left the objective unchanged."""
        return 0 in self._outputs and not self._outputs[0].has_changed

    def last_digit(self, values: Array) -> Array:
        """The unit of the last digit, for values that were seen to be rounded; or else zero."""
        if not self._outputs:
            return np.zeros(values.shape)
        own = 10 ** (np.floor(np.log10(np.abs(values))) + 1 - self._digits)
        units: Array = np.fmax(own, self._steps)
        return units

    def saw_curvatures(self, curvatures: Array) -> None:
        self._curvatures = np.fmax(self._curvatures, curvatures)

    def learn(
        self, samples: Array, x: Array, width: float, slopes: Array, lipschitz: Array
    ) -> None:
        """Learn from the values within `width` of `x`, a row each, and their differences' sizes."""
        self._extent = extent = np.maximum(self._extent, np.abs(x))
        # Differences show the spacing even after a limit has been subtracted.
        spacing = _last_bits(samples[1:] - samples[0]).min(axis=0)
        is_flat = np.isinf(spacing)
        if self._last is not None:
            slopes = np.maximum(slopes, _MEMORY * self._slopes)
            is_same = is_flat & (samples[0] == self._last[0])
            self._unchanged = np.where(is_same, self._unchanged + math.dist(x, self._last[1]), 0.0)
        self._slopes, self._last = slopes, (samples[0], x)
        reach = math.hypot(*np.maximum(extent, self._sizes))
        spacing = np.minimum(spacing, _COARSEST * (np.abs(samples[0]) + lipschitz * reach))
        # Equal values may hide a slope below their spacing. They are taken for a true constant
        # once they have stayed the same over a much longer way.
        spacing[self._unchanged > _CONSTANT_AFTER * width] = 0.0
        quadratic = np.minimum(
            self._curvatures * (extent @ extent), _MOST_CANCELLATION * (slopes @ extent)
        )
        self._hidden = _SPACINGS * spacing + ROUNDING * quadratic
        for i, output in list(self._outputs.items()):
            output.learn(samples[:, i].tolist())
            self._steps[i], self._digits[i] = output.step, output.digits
            if output.is_exact:
                del self._outputs[i]


def _last_bits(values: Array) -> Array:
    """The largest power of two that divides each value."""
    mantissa, exponent = np.frexp(values)
    bits = (mantissa * 2.0**53).astype(np.int64)
    return np.where(bits == 0, np.inf, np.ldexp((bits & -bits).astype(float), exponent - 53))
