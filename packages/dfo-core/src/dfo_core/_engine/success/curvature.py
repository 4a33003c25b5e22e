"""The second stage: a quadratic model in the open directions, which shows valleys and saddles."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from dfo_core._engine.protocol import Steps, given_derivatives, together
from dfo_core._engine.success.lines import CLEAR, FARTHEST, Line, probe_line
from dfo_core._engine.success.open_directions import OpenDirections
from dfo_core._engine.success.probes import Probes
from dfo_core._engine.success.valleys import follow_valley
from dfo_core._numerics.arrays import Array

# Up to this many directions, every pair is probed. Beyond, that many evaluations buy a few steps
# of Lanczos's method, which finds the lowest curvatures first. With derivatives they are cheap.
_MOST_PAIRED, _LANCZOS_STEPS, _STEPS_WITH_DERIVATIVES = 12, 6, 16
# A curvature below this share of the typical one may be the model's error, and is probed directly:
# for a model from values, and for one from derivatives.
_DOUBTFUL, _DOUBTFUL_WITH_DERIVATIVES = 0.02, 1e-3
# Derivatives are compared over this share of the probes' length.
_DERIVATIVE_STEP = 0.05
# The lowest curvature from values is probed directly unless it is above this share.
_SOFT = 0.5
_MOST_DOUBTFUL, _MOST_DOUBT = 8, 0.1
# A fall of this many margins is no error of the multipliers.
_STEEP = 30.0
# A change of this share of the objective over the sizes of all variables is hardly any.
_HARDLY = 1e-5
# So many doubtful directions are followed while they stay level.
_MOST_VALLEYS = 3
# Where it is fine, the probes rise by this multiple of the noise, which then spoils no curvature.
_OF_NOISE, _FINE = 20.0, 1e-3
# Noise can leave a curvature next to zero. So there a step is at most this share of the sizes.
_NOISY_REACH = 0.2
# Mixtures of the doubtful directions, in which a product of variables that are zero shows itself.
_MIXTURES = 3


class CurvatureSurvey:
    """Measures the Lagrangian's Hessian in the open directions, and probes its flattest ones.

    Its coordinates are those directions, in `lengths` that give about the same change. `lines`
    has the probes along each direction, unless derivatives are used.
    """

    def __init__(self, probes: Probes, axes: list[Line]) -> None:
        self._probes, self._sizes, self._axes = probes, probes.sizes, axes
        self.directions = OpenDirections(probes)
        self.lines: list[Line] = []
        self.is_plateau = False
        aim = min(_OF_NOISE * probes.noise, _FINE * probes.run_gain)
        self._coarse = replace(probes, margin=max(probes.margin, aim))
        self.lengths = probes.steps[self.directions.variables]
        self._gradient = self.directions.reduce(probes.weights @ probes.slopes) * self.lengths
        self._changes = self._gradient

    def has_fall(self, is_exact: bool) -> bool:
        """Whether the Lagrangian falls steeply along a direction that no other constraint ends.

        Unless the constraints are exact, a way back to them is easily missed, so less is enough.
        """
        probes, problem = self._probes, self._probes.problem
        steep = (_STEEP if is_exact else CLEAR) * probes.margin
        for change in (change for line in self.lines for change in line.changes):
            is_met = problem.violations(probes.centre.c + change[1:]) <= 0
            if (is_met | probes.active).all() and probes.weights @ change < -steep:
                return True
        return False

    def step(self, coordinates: Array) -> Array:
        return self.directions.step(coordinates * self.lengths)

    def run(self) -> Steps[None]:
        """Probe the model's doubtful directions, and try its minimiser."""
        probes, count = self._probes, self.lengths.size
        if not count:
            return
        if self._axes:
            units, basis, hessian = yield from self._from_values()
            least = _DOUBTFUL + 2 * math.sqrt(len(hessian)) * probes.noise / units.min() ** 2
            # At a minimum, what looks like a slope is the cubic term, which spoils the mixed ones.
            least += min(float(np.abs(self._gradient / units**2).max()), _MOST_DOUBT)
            suspect = least + _MOST_DOUBT
        else:
            units = np.ones(count)
            basis, hessian = yield from self._lanczos(self._from_derivatives, units)
            least = _DOUBTFUL_WITH_DERIVATIVES * np.abs(hessian).max() + probes.errors[0]
            suspect = least
        if not np.isfinite(hessian).all():
            hessian = np.zeros(hessian.shape)
        curvatures, vectors = np.linalg.eigh(hessian)
        vectors = vectors.T @ basis / units
        suspect = max(suspect, min(curvatures[0], _SOFT) * bool(self._axes))
        slopes, doubtful = vectors @ self._gradient, np.flatnonzero(curvatures <= suspect)
        doubtful = doubtful[: _MOST_DOUBTFUL if count > 1 or not self._axes else 0]
        lines = yield from together(self._probe(vectors[k], curvatures[k]) for k in doubtful)
        flat = np.flatnonzero(np.abs(curvatures) <= least)
        yield from self._mix(vectors[flat if flat.size > 1 else flat[:0]])
        for k, line in zip(doubtful, lines, strict=True):
            slopes[k], curvatures[k] = self._derivatives(line)
        moves = np.where(curvatures > 0, -slopes / curvatures, 0.0)
        if -(moves @ slopes) / 2 > probes.margin:
            step = self.step(moves @ vectors)
            if 4 * probes.noise > probes.margin:
                step *= min(_NOISY_REACH * self._probes.longest(step), 1.0)
            yield from probes.pursue(step)
        for k, line in list(zip(doubtful, lines, strict=True))[:_MOST_VALLEYS]:
            is_wall = (curvatures > least) & (np.arange(curvatures.size) != k)
            if line.is_measured and (not k or curvatures[k] <= least):
                floor, walls = self.step(line.times[0] * vectors[k]), self.step(vectors[is_wall])
                if walls.size:
                    sides = yield from follow_valley(probes, floor, walls, curvatures[is_wall])
                    self.is_plateau |= sides.is_plateau

    def _derivatives(self, line: Line) -> tuple[float, float]:
        if not line.is_measured:
            return 0.0, 0.0
        first, second = np.nan_to_num(line.derivatives()) @ self._probes.weights
        return float(first), float(second)

    def _probe(self, coordinates: Array, curvature: float) -> Steps[Line]:
        step = self.step(coordinates)
        first = np.sqrt(4 * CLEAR * np.divide(self._probes.margin, abs(curvature)))
        longest = self._probes.longest(step)
        first = min(first if first > 0 else math.inf, longest / 30)
        return (yield from probe_line(self._probes, step, (first, longest)))

    def _mix(self, vectors: Array) -> Steps[None]:
        """Probe random mixtures of `vectors`, the first of which leads away from the bounds."""
        probes, parts = self._probes, []
        problem, x = probes.problem, probes.centre.x
        inward = problem.roomier_sides(x)
        inward = inward[self.directions.variables] * np.sign(self.lengths)
        for attempt in range(_MIXTURES if len(vectors) else 0):
            signs = problem.rng.choice([-1, 1], inward.size) if attempt else inward
            wish = signs * problem.rng.uniform(0.5, 1, inward.size)
            mixture = np.linalg.lstsq(vectors.T, wish)[0] @ vectors
            if mixture.any():
                parts.append(self._probe(mixture, 0.0))
        yield from together(parts)

    def _from_values(self) -> Steps[tuple[Array, Array, Array]]:
        """The unit of each coordinate, a basis in those units, and the Hessian in that basis."""
        probes, count = self._probes, self.lengths.size
        self.lines = yield from together(map(self._line, range(count)))
        times = [line.times[0] if line.is_measured else 0.0 for line in self.lines]
        self.lengths = np.where(times, times, self.lengths)
        first, second = np.transpose([self._derivatives(line) for line in self.lines])
        self._gradient, diagonal = first * self.lengths, second * self.lengths**2
        sizes = np.maximum(np.maximum(np.abs(diagonal), np.abs(self._gradient)), probes.margin)
        units = np.sqrt(np.where(sizes > 0, sizes, sizes.max() or 1.0))
        self._changes = self._gradient + diagonal / 2
        if count > _MOST_PAIRED:
            return units, *(yield from self._lanczos(self._from_differences, units))
        hessian, pairs = np.diag(diagonal), list(combinations(range(count), 2))
        found = yield from together(self._mixed_term(list(pair), diagonal) for pair in pairs)
        for (k, other), term in zip(pairs, found, strict=True):
            hessian[k, other] = hessian[other, k] = term
        return units, np.eye(count), hessian / np.outer(units, units)

    def _line(self, k: int) -> Steps[Line]:
        axis = self._axes[int(self.directions.variables[k])]
        is_same = self._coarse.margin == self._probes.margin and not self._probes.weights[1:].any()
        if is_same and self.directions.is_axis(k) and axis.is_measured:
            return axis
        step = self.directions.along(k)
        # Sizes over which the objective hardly changes are too small to show any curvature.
        variation = np.abs(self._probes.slopes[0]) @ self._sizes
        is_cramped = 0 < variation < _HARDLY * abs(self._probes.centre.f)
        reach = FARTHEST if is_cramped and self._probes.active.any() else 1.0
        longest = self._probes.longest(step) * reach
        return (yield from probe_line(self._coarse, step, (self.lengths[k], longest)))

    def _mixed_term(self, pair: list[int], diagonal: Array) -> Steps[float]:
        """The Hessian's entry for a `pair` of directions; zero if their plane gives no value.

        Points on opposite sides cancel the cubic terms, which could hide a level valley.
        """
        problem, x = self._probes.problem, self._probes.centre.x
        terms: list[float] = []
        for moves in np.array([[1, 1], [-1, -1], [0.8, 0.9], [1, -1], [-1, 1]]):
            step = self.step(np.eye(diagonal.size)[pair].T @ moves)
            is_inside = (problem.move(x, step) == x + step).all()
            if not terms or (len(terms) < 2 and is_inside):
                point = yield from self._probes.at(step)
                own = self._gradient[pair] @ moves + diagonal[pair] @ moves**2 / 2
                terms += [(self._probes.change(point) - own) / moves.prod()] * (point.f < math.inf)
        return float(np.mean(terms)) if terms else 0.0

    def _lanczos(
        self, product: Callable[[Array], Steps[Array]], units: Array
    ) -> Steps[tuple[Array, Array]]:
        """Orthonormal rows from the gradient and a random vector, and the Hessian between them."""
        rng, count = self._probes.problem.rng, units.size
        most = min(count, _LANCZOS_STEPS if self._axes else _STEPS_WITH_DERIVATIVES)
        gradient = self._gradient / units
        vector = gradient / (np.linalg.norm(gradient) or 1.0) + rng.normal(size=count) / count**0.5
        basis, images = np.zeros((2, most, count))
        for k in range(most):
            vector = vector / (np.linalg.norm(vector) or 1.0) + 1e-3 * rng.normal(size=count)
            for _ in range(2):
                vector -= basis @ vector @ basis
            basis[k] = vector / np.linalg.norm(vector)
            length = np.abs(basis[k] / units).max()
            change = yield from product(basis[k] / units / length)
            vector = images[k] = np.where(np.isfinite(change), change, 0.0) * length / units
        hessian = basis @ images.T
        return basis, (hessian + hessian.T) / 2

    def _from_derivatives(self, coordinates: Array) -> Steps[Array]:
        probes = self._probes
        for share in (_DERIVATIVE_STEP, -_DERIVATIVE_STEP):
            if (point := (yield from probes.at(share * self.step(coordinates)))).f < math.inf:
                slopes = probes.weights @ (yield from given_derivatives(point))
                return (self.directions.reduce(slopes) * self.lengths - self._gradient) / share
        return np.zeros(coordinates.size)

    def _from_differences(self, coordinates: Array) -> Steps[Array]:
        probes, step, along = self._probes, self.step(coordinates), self.directions.along
        base = probes.change((yield from probes.at(step)))
        moved = (probes.at(step + along(k, length)) for k, length in enumerate(self.lengths))
        changes = list(map(probes.change, (yield from together(moved))))
        product: Array = np.array(changes) - base - self._changes
        return product
