"""The Jacobian of a fit, measured along each singular direction over the length that it needs."""

import math

import numpy as np
from numpy.linalg import norm
from scipy.linalg import null_space

from dfo_core._engine.fits.sampler import Line, Sampler, outputs_of
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Steps, given_derivatives, together
from dfo_core._engine.scales.variable_scales import DIFFERENCE_STEP, VariableScales
from dfo_core._numerics.arrays import Array, Mask

_EPSILON = 2.0**-52
# A difference serves if its length is within this factor of the best.
_OFF = 30.0
# An effect is real from this multiple of its error, and so is noise from that of the rounding.
CLEAR = 5.0
# A line shows the noise once that is below the first share of its change. It grows by the second.
_QUIET, _GROWTH = 0.03, 200.0
# Uneven, or values that are printed to few digits could line up with the points.
_TIMES = np.array([0.37, 0.71, 1.0])
# A step may be so many sizes long where the variables' effects cancel, and half of one elsewhere.
_FARTHEST = 1e4
# Over the first share of the units, a given Jacobian must be right to the second.
_CHECK_STEP, _CHECK_SHARE = 1e-4, 3e-3
_MOST_ROUNDS = 5


class MeasuredSlopes:
    """`matrix` is the Jacobian of the residuals and constraints; it `is_fresh` if measured here.

    The columns of `basis` are the allowed moves, in units over which the residuals stay roughly
    linear. `noise` is the length of the residuals' error, and `signal` that of their change over
    such a unit.
    """

    def __init__(self, problem: Problem, barrier: Mask | None, centre: Point, first: Point) -> None:
        self._problem, self._barrier, self._first = problem, barrier, first
        self._scales, self.count = VariableScales(problem), outputs_of(centre).size - centre.c.size
        self.matrix = np.zeros((self.count + centre.c.size, centre.x.size))
        self.measured_noise, self._noise_level = 0.0, math.inf
        self.is_singular = False
        self._is_given_right: bool | None = None
        self.move_to(centre)

    @property
    def sampler(self) -> Sampler:
        return Sampler(self._problem, self._barrier, self.centre, self.matrix)

    def move_to(self, centre: Point) -> None:
        """Choose the units around a point, from the present estimate."""
        problem, residuals = self._problem, self.matrix[: self.count]
        self.centre, self.is_fresh, size = centre, False, math.sqrt(centre.f)
        self.sizes = np.minimum(np.maximum(np.abs(centre.x), 1.0), problem.widths)
        self.noise = max(self.measured_noise, self._rounding(centre.x))
        lengths = norm(residuals, axis=0)
        largest = float((lengths * self.sizes).max(initial=0.0)) or size
        self.signal = min(max(math.sqrt(self._first.f), size, 1e6 * self.noise), largest) or 1.0
        self.units = np.minimum(self.sizes, self.signal / lengths)
        self.basis = np.diag(self.units)[:, ~self._held]
        if problem.pinned.any():
            kept = problem.linear_jacobian()[problem.pinned[problem.linear]] @ self.basis
            self.basis = self.basis @ null_space(unit_rows(kept), 1e-12)

    def learn(self, one: Point, other: Point, is_tangent: bool = False) -> None:
        """Broyden's update. From a slope that `is_tangent` at `one`, a parabola gives the next."""
        step = other.x - one.x
        remainder = outputs_of(other) - outputs_of(one) - self.matrix @ step
        self._correct(step, 2 * remainder if is_tangent else remainder)

    def measure(self, accuracy: float) -> Steps[bool]:
        """Measure each singular direction's effect to this relative `accuracy`, or as best it can.

        An effect that is lost in its error becomes zero. Returns whether there were enough points.
        """
        if (yield from self._take_given()):
            self._errors = _EPSILON * self.signal * np.eye(self.basis.shape[1])
        elif (yield from self._differences()):
            yield from self._lengthen(accuracy)
        else:
            return False
        _, effects, ways = singular(self.matrix[: self.count] @ self.basis)
        lost = ways[effects <= CLEAR * self.error_along(ways)]
        for way in lost:
            step = self.basis @ way
            self._correct(step, np.pad(-self.matrix[: self.count] @ step, (0, self.centre.c.size)))
        self.is_fresh, self.is_singular = True, bool(lost.size)
        return True

    def error_along(self, ways: Array) -> Array:
        """The error of the residuals' change along each row, which mixes the columns of `basis`."""
        return np.asarray(norm(ways @ self._errors, axis=1) + 4 * _EPSILON * self.signal)

    def gross_change(self, line: Line) -> float:
        """What a line's step would do to the residuals if the variables' effects did not cancel."""
        parts = np.abs(self.matrix[: self.count]) @ np.abs(line.step)
        return float(max(norm(parts), norm(line.slope[: self.count])))

    @property
    def _held(self) -> Mask:
        grid = self._problem.grid
        return np.zeros(self.centre.x.size, bool) if grid is None else grid.mask

    @property
    def _step(self) -> float:
        """The share of a unit over which noise and curvature spoil a forward difference alike."""
        best = math.sqrt(self.noise / self.signal)
        return min(max(best, DIFFERENCE_STEP, self._problem.finest_step), 0.03)

    def _rounding(self, x: Array) -> float:
        terms = np.abs(self.matrix[: self.count]) @ np.abs(x)
        return _EPSILON * (float(norm(terms)) + math.sqrt(self.centre.f)) / 2

    def _correct(self, step: Array, remainder: Array) -> None:
        dual = step / self.units**2
        matrix = self.matrix + np.outer(remainder, dual / (dual @ step))
        # A step may be lost in rounding, or lead to an overflow.
        self.matrix = matrix if np.isfinite(norm(matrix)) else self.matrix

    def _take_given(self) -> Steps[bool]:
        """Take the user's Jacobian, unless one point has contradicted it."""
        problem = self._problem
        if not (problem.has_gradient and problem.residual_slopes) or self._is_given_right is False:
            return False
        gradients = yield from given_derivatives(self.centre)
        given = problem.residual_slopes(self.centre)
        if given is None or not np.isfinite(matrix := np.vstack([given, gradients[1:]])).all():
            return False
        self.matrix = matrix
        self.move_to(self.centre)
        if self._is_given_right is None:
            step = self._mixed_step(_CHECK_STEP * self.basis)
            for time, change in (yield from self.sampler.changes(step, 1)):
                miss = norm((change - matrix @ (time * step))[: self.count])
                self._is_given_right = bool(miss <= _CHECK_SHARE * norm(change[: self.count]))
        return self._is_given_right is not False

    def _mixed_step(self, steps: Array) -> Array:
        """A random mixture of the columns, away from the bounds."""
        problem = self._problem
        step = steps @ problem.rng.uniform(0.3, 0.7, steps.shape[1])
        return step if problem.pinned.any() else step * problem.roomier_sides(self.centre.x)

    def _differences(self) -> Steps[bool]:
        """Forward differences, taken again where they show that their length was far off."""
        prior, taken = self.matrix, np.zeros(self.basis.shape)
        # Digits may be relative to the residuals, so their noise falls with those.
        is_noise_known = self._noise_level < (
            1e4 * self.centre.f if self.measured_noise else math.inf
        )
        for attempt in range(_MOST_ROUNDS):
            steps = self._step * self.basis
            ratios = norm(steps, axis=0) / norm(taken, axis=0)
            is_off = (ratios > _OFF) | (ratios < 1 / _OFF)
            if not is_noise_known and (attempt > 1 or not is_off.any()):
                yield from self._measure_noise(taken)
                # Slopes that noise has spoilt must not choose the units.
                is_noise_known, self.matrix = True, prior if self.measured_noise else self.matrix
            elif is_off.any() or self.matrix is prior:
                taken[:, is_off] = steps[:, is_off]
                if not (yield from self._forward(taken)):
                    return False
            else:
                break
            self.move_to(self.centre)
        shares = norm(taken / self.units[:, None], axis=0)
        self._errors = np.diag(self.noise / shares + shares * self.signal / 2)
        return True

    def _forward(self, steps: Array) -> Steps[bool]:
        """Points that the table has cost nothing, so it asks for all columns of `steps`."""
        sampler, problem = self.sampler, self._problem
        found = yield from together(self._chord(sampler, step) for step in steps.T)
        if any(chord is None for chord in found):
            return False
        moves, changes = (np.array(part).T for part in zip(*found, strict=True))
        lengths = norm(moves / self.units[:, None], axis=0)
        duals = np.linalg.pinv(moves / self.units[:, None] / lengths) / self.units
        if not np.isfinite(norm(matrix := changes / lengths @ duals)):
            return False
        self.matrix = matrix
        if problem.linear.any():
            self.matrix[self.count :][problem.linear] = problem.linear_jacobian()
        return True

    def _chord(self, sampler: Sampler, step: Array) -> Steps[tuple[Array, Array] | None]:
        """A move of about this step, and the outputs' change."""
        x, problem = self.centre.x, self._problem
        for multiple in (1.0, -1.0, 2.0, -2.0, 0.3, -0.3, 0.02, -0.02):
            end = x + multiple * step
            if ((end >= problem.lower) & (end <= problem.upper)).all():
                point = yield from sampler.at(multiple * step)
                move = (point.x - x) / self.units
                if (
                    point.residuals is not None
                    and norm(move) > abs(multiple) * norm(step / self.units) / 2
                ):
                    return point.x - x, outputs_of(point) - outputs_of(self.centre)
        return None

    def _measure_noise(self, taken: Array) -> Steps[None]:
        """One point that the differences predict rules noise out. Otherwise lines measure it."""
        sampler, count = self.sampler, self.count
        self._noise_level, self.measured_noise = self.centre.f, 0.0
        step = self._mixed_step(taken)
        rounding = CLEAR * math.sqrt(step.size) * self._rounding(self.centre.x)
        for time, change in (yield from sampler.changes(step, 1)):
            miss = norm((change - self.matrix @ (time * step))[:count])
            bend = step.size * self._step**2 * self.signal
            if change[:count].any() and miss <= min(rounding + 10 * bend, _QUIET * norm(change)):
                return
        while (room := _QUIET / np.abs(step / self.sizes).max()) > 2:
            step = step * min(_GROWTH, room)
            points = yield from together(sampler.at(time * step) for time in _TIMES)
            if any(point.residuals is None for point in points):
                continue
            rows = np.array([sampler.remainder(point)[:count] for point in points]) + np.outer(
                _TIMES, self.matrix[:count] @ step
            )
            weights = null_space(np.vander([0, *_TIMES], 3).T)[1:, 0]
            noise = float(norm(weights @ rows))
            self.measured_noise = noise * (noise > rounding)
            if noise < _QUIET * norm(rows[-1]):
                break

    def _lengthen(self, accuracy: float) -> Steps[None]:
        """Central differences along the weak directions, as long as their curvature allows."""
        count, third = self.count, (self.noise / self.signal) ** (1 / 3)
        lengths = np.full(self.basis.shape[1], min(max(third, 3 * self._step), 0.1))
        for _ in range(_MOST_ROUNDS):
            _, effects, ways = singular(self.matrix[:count] @ self.basis)
            errors = self.error_along(ways)
            is_due = (errors > accuracy * effects) & (3 * self.noise < errors * lengths)
            if not (due := np.flatnonzero(is_due).tolist()):
                return
            sampler = self.sampler
            lines = yield from together(
                sampler.line(self.basis @ ways[k] * lengths[k]) for k in due
            )
            for k, line in zip(due, lines, strict=True):
                asked, lengths[k] = lengths[k], 0.0
                if line is None:
                    continue
                length, gross = norm(line.step / self.units), self.gross_change(line)
                noise = self.noise + self._rounding(line.step)
                # Each term of a smooth function's series is smaller by about the same factor.
                cubic = norm(line.bend[:count]) ** 2 / gross if gross else 0.0
                if (error := (noise + cubic) / length) < errors[k]:
                    self._correct(line.step, line.slope - self.matrix @ line.step)
                    rest = self._errors - np.outer(ways[k], ways[k] @ self._errors)
                    self._errors = np.column_stack([rest, error * ways[k]])
                farthest = _FARTHEST if gross > _OFF * noise else 0.5
                room = farthest / np.abs(line.step / self.sizes).max()
                if length > asked / 10:
                    lengths[k] = length * min(np.divide(noise, cubic) ** (1 / 3), _GROWTH, room)


def singular(matrix: Array) -> tuple[Array, Array, Array]:
    """The singular value decomposition, with a value for each column even if rows are fewer."""
    count, size = matrix.shape
    left, values, right = np.linalg.svd(np.pad(matrix, [(0, max(size - count, 0)), (0, 0)]), False)
    return left[:count], values, right


def unit_rows(matrix: Array) -> Array:
    return np.asarray(matrix / np.fmax(norm(matrix, axis=1, keepdims=True), 1e-300))
