"""Measures the slopes of all outputs by differences, in those variables where that is needed."""

import numpy as np

from dfo_core.engine import Array, Mask, Point, Steps, evaluate_all
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._run_state import RunState


class Slopes:
    """`matrix` has a row for each output. `is_fresh` marks the variables of the last measurement.

    Each slope is expected to drift as fast as it did before, for each unit of the way since.
    """

    def __init__(self, state: RunState, x: Array, noise: float) -> None:
        self._state, self._least_spacing = state, 2 * float(np.sqrt(noise))
        size = x.size
        self.matrix = np.zeros((1 + state.problem.start.c.size, size))
        self._drifts, self._ways = np.full(self.matrix.shape, np.inf), np.zeros(size)
        self._x, self.is_fresh = x, np.ones(size, bool)

    def spacings(self, point: Point) -> Array:
        scales = self._state.scales
        least = self._least_spacing * scales.units(point.x)
        return np.maximum(scales.difference_steps(point), least)

    def worth_measuring(self, x: Array, weights: Array, bends: Array, gain: float) -> Mask:
        """The variables that could add to a step's `gain`, were their slopes to have drifted.

        So one that is pressed against a bound, or that hardly matters, is seldom paid for.
        """
        problem, slope = self._state.problem, weights @ self.matrix
        ways = self._ways + np.linalg.norm(x - self._x)
        doubts = tuning.DRIFT_FACTOR * ways * (np.abs(weights) @ self._drifts)
        pushes = np.select([x <= problem.lower, x >= problem.upper], [slope, -slope], -abs(slope))
        is_needless = np.maximum(doubts - pushes, 0.0) ** 2 / bends < tuning.NEEDLESS_GAIN * gain
        return np.asarray(~is_needless)

    def measure(self, point: Point, which: Mask, is_kinked: bool = False) -> Steps[bool]:
        """Update the slopes of these variables. Returns whether each probe gave values."""
        problem, polytope, x = self._state.problem, self._state.polytope, point.x
        old, lengths = self.matrix, self.spacings(point)
        if is_kinked:  # Far shorter than the last step, so that they see one smooth piece.
            share = tuning.KINK_SPACING
            lengths = lengths * np.clip(share * np.abs((x - self._x) / lengths).max(), share, 1)
        offsets = np.diag(lengths * problem.roomier_sides(x))[which]
        found: list[Point] = []
        for multiple in (1, -1, 2, -2):
            if offsets.size:
                probes = yield from evaluate_all([*map(polytope.nearest, x + multiple * offsets)])
                works = np.array([p.f < np.inf and (p.x != x).any() for p in probes])
                found += [probe for probe, is_good in zip(probes, works, strict=True) if is_good]
                offsets = offsets[~works]
        if found:
            # Kept linear constraints bend the probes, which are then no longer along the axes.
            moves = np.array([probe.x for probe in found]) - x
            misses = np.array([probe.values for probe in found]) - point.values - moves @ old.T
            changes = np.linalg.lstsq(moves / lengths, misses, rcond=1e-4)[0]
            self.matrix = old + changes.T / lengths
            self.matrix[1:][problem.linear] = problem.linear_jacobian()
        self._ways += np.linalg.norm(x - self._x)
        rates = np.where(self._ways > 0, np.abs(self.matrix - old) / self._ways, np.inf)
        self._drifts = np.where(which, rates, self._drifts)
        self._x, self._ways[which], self.is_fresh = x, 0.0, which
        return not offsets.size or (bool(found) and not polytope.is_box)
