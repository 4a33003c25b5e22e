"""The first stage: the noise, the slopes and the multipliers, and the least gain that counts."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dfo_core._engine.protocol import Steps, given_derivatives, together
from dfo_core._engine.success.lines import CLEAR, FARTHEST, TOO_CLEAR, Line, probe_line
from dfo_core._engine.success.margin import faint_change
from dfo_core._engine.success.multipliers import near_constraints, weigh
from dfo_core._engine.success.probes import Probes
from dfo_core._numerics.arrays import Array, Mask

# A noisy constraint near its limit must change by this multiple of its noise, for a usable slope.
_RESOLVED = 15.0
# Probes are too long if they bend the objective by this share of what the run has gained.
_OF_GAIN_PER_PROBE = 0.03
_MOST_PASSES = 8
# A change of this multiple of the noise's bound is no chance.
_FELT = 3.5


class SlopeSurvey:
    """Measures the slopes at the centre of `probes`.

    Its results are its own `probes`, whose sizes it may enlarge, the `lines` along the axes, and
    the variables whose slope is `missing`.
    """

    def __init__(self, probes: Probes) -> None:
        self.probes = replace(probes, margin=2 * probes.noise)
        self._least, self._level = np.zeros(probes.sizes.size), 0.0
        self.lines: list[Line] = []
        self.missing = np.zeros(probes.sizes.size, bool)
        self.refutes_derivatives = self._has_multipliers = False

    def from_derivatives(self) -> Steps[bool]:
        """Take the user's derivatives, if all are given and one line of values bears them out."""
        probes, problem, x = self.probes, self.probes.problem, self.probes.centre.x
        slopes = yield from given_derivatives(probes.centre)
        if np.isnan(slopes).any() or probes.noises.any() or problem.keep_feasible.any():
            return False
        inward = problem.roomier_sides(x)
        direction = probes.steps * inward * problem.rng.uniform(0.5, 1, x.size)
        line = yield from probe_line(probes, direction, (1.0, 1.0), lambda change: 1.0)
        if len(line.times) < 2:
            return False
        first, second = line.derivatives()
        allowed = 0.01 * (np.abs(first) + np.abs(second)) + 10 * probes.errors
        bends = second[:, None] / (x.size * direction**2)
        self.probes = probes = self._conclude(replace(probes, slopes=slopes, bends=bends))
        # A variable without any slope may lie on a plateau, which only values can show.
        is_felt = slopes[np.append(True, probes.active)].any(axis=0).all()
        is_felt &= abs(first[0]) + abs(second[0]) > 10 * probes.errors[0]
        # Only values can tell which of the sizes are too large.
        is_felt &= abs(probes.weights @ second) < _OF_GAIN_PER_PROBE * probes.run_gain
        misses = np.abs(first - slopes @ direction)
        self.refutes_derivatives = bool((misses > 10 * allowed).any())
        return bool(is_felt and (misses <= allowed).all())

    def from_values(self) -> Steps[None]:
        """Probe along each variable, again and again until the lengths suit the margin."""
        self.lines = [Line([], [])] * self.missing.size
        yield from self._settle_lengths(np.ones(self.missing.size, bool))
        if (grown := (yield from self._outgrow_sizes())).any():
            yield from self._settle_lengths(grown)

    def _outgrow_sizes(self) -> Steps[Mask]:
        """Probe far beyond each size that changes nothing clearly, and enlarge it if it was wrong.

        A variable that moves a constraint about as much as the others do is large enough.
        """
        probes, sizes = self.probes, self.probes.sizes.copy()
        # In noise less must do, or the probes would pass over all that a bounded function has.
        least = CLEAR * probes.margin - (2 * CLEAR - _FELT) * probes.noise
        changes = np.array([line.largest_changes(probes.noises.size) for line in self.lines]).T
        is_clear = changes[0] > least
        least_usual = _RESOLVED * probes.errors[1:] if is_clear.any() else np.inf
        usual = np.maximum(changes[1:, is_clear].max(axis=1, initial=0.0), least_usual)

        def clarity(change: Array) -> float:
            ratios = np.nan_to_num(np.abs(change) / np.append(least, usual), posinf=1.0)
            return float(max(ratios[0], min(ratios[1:].max(initial=0.0), 1.0)))

        # What is beyond the noise is extrapolated to the whole size.
        errors, shares = 4 * probes.errors[:, None], np.maximum(sizes / probes.steps, 1.0)
        # From two points on one side, noise alone can give a bend of several times their changes.
        bent = np.minimum(np.abs(probes.bends) * probes.steps**2 / 2, changes)
        straight = changes * np.where(changes > errors, shares, 1)
        changes = np.maximum(straight, bent * (bent > errors) * shares**2)
        is_cramped = sizes < probes.problem.widths / 2
        which = [i for i in np.flatnonzero(is_cramped).tolist() if clarity(changes[:, i]) < 1]
        lines = yield from together(
            probe_line(probes, _axis(i, sizes.size), (3 * sizes[i], FARTHEST * sizes[i]), clarity)
            for i in which
        )
        grown, steps = np.zeros(sizes.size, bool), probes.steps.copy()
        for i, line in zip(which, lines, strict=True):
            if line.is_measured and max(map(clarity, line.changes)) >= 1:
                grown[i], steps[i] = True, abs(line.times[0])
                sizes[i] = steps[i] * (1 if probes.noises[0] else 30)
        self.probes = replace(probes, steps=steps, sizes=sizes)
        return grown

    def _settle_lengths(self, due: Mask) -> Steps[None]:
        for _ in range(_MOST_PASSES):
            self.probes = probes = self._conclude((yield from self._probe_axes(due)))
            is_open = probes.steps < np.minimum(probes.sizes, probes.problem.widths / 2)
            ratios = np.array([self._line_clarity(line) for line in self.lines])
            if self._is_constraint_unresolved():
                self._least = np.minimum(4 * probes.steps, probes.sizes / 2) * (ratios < TOO_CLEAR)
            is_long = (ratios > TOO_CLEAR) & (ratios < math.inf) & due
            due = is_open & ((ratios < 1) | (probes.steps < self._least)) | is_long
            if not due.any():
                break

    def yes_no_constraints(self) -> Mask:
        """The inequalities that along some variable are either unchanged or violated."""
        probes, found = self.probes, np.zeros(self.probes.centre.c.size, bool)
        for line in self.lines if found.size else ():
            changes = np.reshape(line.changes, (-1, 1 + found.size))[:, 1:]
            found |= (changes == 0).any(axis=0) & (probes.centre.c + changes > 0).any(axis=0)
        is_exact = (probes.noises[1:] == 0) & (probes.centre.c <= 0)
        found &= is_exact & ~probes.problem.is_equality & ~probes.problem.linear
        return found

    def _probe_axes(self, due: Mask) -> Steps[Probes]:
        """Probe along the `due` variables. Returns the probes with new steps and slopes."""
        probes, problem, which = self.probes, self.probes.problem, np.flatnonzero(due).tolist()
        steps, slopes, bends = map(np.copy, (probes.steps, probes.slopes, probes.bends))
        lines = yield from together(map(self._probe_axis, which))
        for i, line in zip(which, lines, strict=True):
            self.lines[i] = line
            if line.is_measured:
                steps[i] = abs(line.times[0])
        for i, line in enumerate(self.lines):
            slopes[:, i], bends[:, i] = line.derivatives() if line.times else (np.nan, 0.0)
        if problem.linear.any():
            slopes[1:][problem.linear] = problem.linear_jacobian()
        slopes[1:][probes.limits.yes_no] = 0.0
        unknown = ~np.isfinite(slopes)
        slopes[unknown], self.missing[:] = 0.0, unknown.any(axis=0)
        probes = replace(probes, steps=steps, slopes=slopes, bends=bends)
        if self.missing.any() and problem.firm(probes.limits.barrier).any():
            slopes = yield from self._probe_obliquely(replace(probes, has_slopes=True), unknown)
        return replace(probes, slopes=slopes)

    def _probe_obliquely(self, probes: Probes, unknown: Mask) -> Steps[Array]:
        """Complete the slopes by probing as near to each axis as the constraints allow.

        Across a kept equality the slope stays zero, which changes only that one's multiplier.
        """
        slopes, which = np.copy(probes.slopes), np.flatnonzero(self.missing)
        axes = (probes.steps * (np.arange(probes.steps.size) == i) for i in which)
        points = yield from together(probes.at(side * axis) for axis in axes for side in (1, -1))
        is_valued = np.array([point.f < math.inf for point in points])
        self.missing[which] = ~is_valued.reshape(-1, 2).any(axis=1)
        if is_valued.any():
            moves = np.array([point.x for point in points])[is_valued] - probes.centre.x
            changes = np.array([point.values for point in points])[is_valued] - probes.centre.values
            rest, design = changes - moves @ probes.slopes.T, (moves / probes.steps)[:, which]
            design[np.abs(design).max(axis=1) < 1e-6] = 0.0
            fitted = np.linalg.lstsq(design, rest, rcond=1e-6)[0].T / probes.steps[which]
            slopes[:, which] += np.where(unknown[:, which], fitted, 0.0)
        return slopes

    def _probe_axis(self, i: int) -> Steps[Line]:
        lengths = max(self.probes.steps[i], self._least[i]), self.probes.sizes[i]
        clarity = partial(self._clarity, self._least[i] > 0)
        return probe_line(self.probes, _axis(i, self.missing.size), lengths, clarity)

    def _line_clarity(self, line: Line) -> float:
        return line.excess(partial(self._clarity, False)) if line.is_measured else 1

    def _clarity(self, is_fixed: bool, change: Array) -> float:
        """How clear `change` is in the objective; or 1, if only a violation is clear."""
        probes, size = self.probes, abs(float(change[0]))
        ratio = float(np.divide(size, CLEAR * probes.margin)) if size > 0 else 0.0
        if ratio < 1 and change.size > 1:
            rises = probes.problem.violations(probes.centre.c + change[1:])
            least = np.maximum(probes.problem.tolerances, 4 * _RESOLVED * probes.noises[1:])
            return 1.0 if (rises > CLEAR * least).any() else ratio
        # The first pass knows no margin but the noise, and a constraint may need a long step.
        return min(ratio, 1.0) if is_fixed or not self._has_multipliers else ratio

    def _is_constraint_unresolved(self) -> bool:
        probes = self.probes
        changes = (np.abs(probes.slopes[1:]) * probes.steps).max(axis=1)
        return bool((near_constraints(probes) & (changes < _RESOLVED * probes.noises[1:])).any())

    def _conclude(self, probes: Probes) -> Probes:
        # Values of exactly zero have no rounding, but the probes need a level to aim at.
        probes = weigh(probes, self._level)
        self._level, self._has_multipliers = self._level or faint_change(probes), True
        return probes


def _axis(i: int, size: int) -> Array:
    return np.eye(1, size, i).ravel()
