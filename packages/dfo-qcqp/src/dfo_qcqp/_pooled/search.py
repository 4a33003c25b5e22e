"""The main loop in noise: rounds of readings around a centre, each proved safe."""

import math

import numpy as np
from numpy.linalg import norm

from dfo_core import Status
from dfo_core.engine import Array, Point, Polyhedron, Steps, Stop, evaluate_all
from dfo_qcqp._pooled.answer import Answer
from dfo_qcqp._pooled.barrier import Barrier
from dfo_qcqp._pooled.readings import Limits, Readings
from dfo_qcqp._safety.safe_sampler import SafeSampler

# The shares of a step that are tried for a proof.
_SHARES = np.append(0.75 ** np.arange(10), 0.75**9 * 0.5 ** np.arange(1, 9))
# The centre keeps this share of its proven slack, and readings go this share of the safe length.
_KEPT, _SPREAD = 0.4, 0.7
# Lengths grow by at most this factor in a round.
_GROWTH = 2.0
# Far from its goal a run needs ground more than slopes, so a round measures along only this share
# of the axes. It takes all where the slack is at most so many deviations.
_FEWEST, _BLURRED = 0.25, 20.0
# A reading contradicts the constants beyond so many deviations.
_CONTRADICTS = 6.5
# A value this many times beyond anything plausible is a simulator's code for failure.
_FAILURE_CODE = 1e12
# So many rounds in a row without room, or in which most points fail, end the run.
_MOST_CRAMPED, _MOST_BLOCKED = 300, 12


class PooledSearch:
    """Begins at a safe `start`. Places are in the constants' units."""

    def __init__(self, sampler: SafeSampler, deviations: Array, risk: float, start: Point) -> None:
        self._sampler, self._problem = sampler, (problem := sampler.problem)
        self._limits = Limits(sampler.constants, sampler.constants.noise.copy(), deviations)
        self._readings = Readings(self._limits, risk, start.x.size)
        self._barrier = Barrier(self._readings, ~problem.linear)
        self._answer = Answer(sampler, self._readings, self._barrier, start)
        self._measured = np.flatnonzero(sampler.unknown)
        self._lower, self._upper = problem.lower * sampler.stretch, problem.upper * sampler.stretch
        self._anchor, self._centre = start, start.x * sampler.stretch
        lipschitz = sampler.constants.lipschitz
        room = (np.abs(start.values) + deviations)[self._measured] / lipschitz[self._measured]
        self._radius = float(min(room.min(initial=math.inf), 0.1 * sampler.sizes.min()))
        self._reach, self._cramped, self._blocked = self._radius, 0, 0

    def run(self, tol: float | None) -> Steps[Stop]:
        self._record([self._anchor])
        yield self._answer.report(counts=False)
        while self._cramped < _MOST_CRAMPED and self._blocked < _MOST_BLOCKED:
            places = self._plan_round()
            self._cramped = 0 if len(places) else self._cramped + 1
            if len(places):
                points = yield from evaluate_all(places / self._sampler.stretch)
            else:  # Only a point that was safe before is sure to be so.
                self._problem.archive.forget(self._anchor)
                points = yield from evaluate_all([self._anchor.x])
                if np.array_equal(points[0].c, self._anchor.c):
                    break
            self._record(points)
            self._barrier.fit(self._centre)
            stop = self._answer.update(self._centre, tol)
            yield self._answer.report()
            if stop is not None:
                return stop
        if self._blocked >= _MOST_BLOCKED:
            cause = "Most points beyond it fail: describe that edge with a bound or a constraint."
            return Stop(Status.STALLED, cause)
        return Stop(Status.STALLED, "The noise leaves no room to move. Start further inside.")

    def _plan_round(self) -> Array:
        """Move the centre, and choose the next readings."""
        size, rng, barrier = self._centre.size, self._problem.rng, self._barrier
        if (slacks := self._slacks(self._centre[None])[0]).min(initial=1.0) <= 0:
            slacks = self._retreat()
        axes, ways, share = np.eye(size), [], 1.0
        if len(self._readings.rows) > 2 * size + 1 and slacks.min(initial=1.0) > 0:
            modelled = [-one.value for one in barrier.models[1:]] - self._margins
            plan = barrier.plan(np.maximum(modelled, slacks), self._region(), self._reach)
            ways = [self._centre + plan.greedy]
            step = plan.step * min(_GROWTH * self._reach / (norm(plan.step) or 1.0), 1.0)
            step = self._safe_steps(step[None], _KEPT * slacks)[0]
            self._centre = self._centre + step
            self._reach = max(float(norm(step)), self._radius, self._reach / _GROWTH)
            axes, near = plan.axes, float(norm(step) / (norm(plan.step) or 1.0))
            blur = float((barrier.scatter[1:] / slacks).max(initial=0.0))
            share = max(near / _FEWEST, _BLURRED * blur, _FEWEST)
        longest = np.fmin(barrier.widest(axes), _GROWTH * self._radius / _SPREAD)
        longest = np.maximum(longest, min(self._reach / 2, _GROWTH * self._radius))
        sides = np.vstack([axes, -axes]) * np.tile(longest, 2)[:, None]
        steps = self._safe_steps(np.vstack([sides, *(way - self._centre for way in ways)]), 0.0)
        lengths = norm(steps[: 2 * size], axis=1).reshape(2, size)
        # The shorter side gets its turn too, unless it has next to no room.
        is_second = rng.random(size) * (lengths**0.5).sum(axis=0) > lengths[0] ** 0.5
        chosen = (
            _SPREAD * steps[np.arange(size) + size * is_second] * rng.uniform(0.8, 1, (size, 1))
        )
        chosen = chosen[rng.random(size) < share]
        places = self._inside(self._centre + np.vstack([chosen, steps[2 * size :]]))
        self._radius = max(_SPREAD * float(lengths.max()), self._radius / _GROWTH, 1e-100)
        # The proof is of the points as they will be rounded.
        places = places / self._sampler.stretch * self._sampler.stretch
        is_safe = (self._slacks(places) > 0).all(axis=1)
        return np.asarray(places[is_safe & (places != self._centre).any(axis=1)])

    @property
    def _margins(self) -> Array:
        """What keeps a reading negative too, where all its error is bounded."""
        return self._limits.noise[self._measured]

    def _slacks(self, places: Array) -> Array:
        """For each place and measured constraint, the proven distance from its limit."""
        highs = [self._readings.range_at(places, k)[1] for k in self._measured.tolist()]
        return np.asarray(-np.reshape(highs, (-1, len(places))).T - self._margins)

    def _safe_steps(self, steps: Array, least: Array | float) -> Array:
        """The longest share of each step that keeps the limits, and the `least` proven slacks."""
        region = self._region()
        rates = steps @ region.matrix.T
        rooms = np.where(rates > 0, 0.999 * region.high / rates, 1.0).min(axis=1, initial=1.0)
        tried = (steps * rooms[:, None])[:, None] * _SHARES[:, None]
        places = self._centre + tried.reshape(-1, self._centre.size)
        inside = self._inside(places)
        is_safe = (self._slacks(inside) > least).all(axis=1)
        if region.high.size:  # A bound may have bent the step.
            is_safe &= ((inside - self._centre) @ region.matrix.T <= region.high).all(axis=1)
        shares = np.reshape(is_safe, (len(steps), -1))
        found = inside.reshape(tried.shape)[np.arange(len(steps)), shares.argmax(axis=1)]
        return np.asarray((found - self._centre) * shares.any(axis=1, keepdims=True))

    def _inside(self, places: Array) -> Array:
        return np.clip(places, self._lower, self._upper)

    def _region(self) -> Polyhedron:
        """The steps from the centre that the bounds and the linear constraints allow."""
        anchor, normals = self._anchor, self._sampler.normals
        moved = normals @ (self._centre - anchor.x * self._sampler.stretch)
        high = np.maximum(-anchor.c[self._problem.linear] - moved, 0.0)
        box = self._lower - self._centre, self._upper - self._centre
        return Polyhedron(*box, normals, np.full(high.size, -np.inf), high)

    def _retreat(self) -> Array:
        """Go to the recent reading with the most proven room, and return its slacks."""
        count = 10 * (self._centre.size + 1)
        slacks = self._slacks(places := self._readings.places[-count:])
        best = int((slacks / self._barrier.scatter[1:]).min(axis=1).argmax())
        self._anchor = self._problem.archive.at(self._readings.rows[-count:][best])
        self._centre = places[best]
        self._barrier.fit(self._centre)
        return np.asarray(slacks[best])

    def _record(self, points: list[Point]) -> None:
        """Take a round's readings, after holding them against what was proved of them."""
        sampler, limits = self._sampler, self._limits
        size = np.abs(self._anchor.values) + limits.constants.lipschitz * (1 + self._reach) + 1e-100
        usable = [one for one in points if (np.abs(one.values) < _FAILURE_CODE * size).all()]
        self._blocked = self._blocked + 1 if 2 * len(usable) < len(points) else 0
        sampler.failure_count += sum(one.failed for one in points)
        if self._blocked:
            self._radius, self._reach = self._radius / 2, self._reach / 2
            self._centre = (self._centre + self._readings.places[-1]) / 2
        errors = limits.noise + _CONTRADICTS * limits.deviations
        is_unsafe = np.array([(one.values > errors) & sampler.unknown for one in points])
        if is_unsafe.any():
            sampler.count_unsafe(int(is_unsafe.any(axis=1).sum()), is_unsafe.max(axis=0))
        if not usable:
            return
        places, values = (
            np.array([one.x for one in usable]) * sampler.stretch,
            np.array([one.values for one in usable]),
        )
        rounding = np.max([sampler.arithmetic_error(one) for one in usable], axis=0)
        limits.noise = np.maximum(limits.noise, limits.constants.noise + rounding)
        for k in [0, *self._measured.tolist()] if self._readings.rows else ():
            low, high = self._readings.range_at(places, k)
            if (
                np.abs(values[:, k] - np.clip(values[:, k], low, high))
                > 2 * limits.noise[k] + errors[k]
            ).any():
                limits.constants.doubt(k)
        rows = [one.row for one in usable if one.row is not None]
        self._readings.add(self._centre, self._radius, places, values, rows)
