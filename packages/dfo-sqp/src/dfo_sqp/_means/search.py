"""The main loop under limits on means: search by rounds, settle the level, and check it afresh."""

import math

import numpy as np
from numpy.linalg import norm

from dfo_core import Status
from dfo_core.engine import Array, Problem, Steps, Stop, evaluate_all
from dfo_sqp._means.model_step import ModelStep, minimize_models
from dfo_sqp._means.surface import Surface
from dfo_sqp._means.tally import Tallies
from dfo_sqp._means.verdict import Verdict
from dfo_sqp._stochastic.sampling import Sampling
from dfo_sqp._stochastic.sources import Chunks, RandomSamples

# The shares of the budget for settling the limits' level at the answer, and for the fresh check.
_LEVEL, _CHECK = 0.27, 0.13
# A round's first batch, and its growth while the centre stays within the round's points.
_FIRST_BATCH, _GROWTH = 40, 1.15
# A unit changes a limit's mean by about this share of one sample's deviation. It begins at the
# second share of the variable's size, and stays within the last two.
_CONTRAST, _FIRST_UNIT, _LEAST_UNIT, _MOST_UNIT = 0.4, 0.1, 0.02, 0.15
# No variable's effect is taken to be below this share of their root mean square.
_EVEN = 0.7
# A step is at most so many units long. The limit grows while steps go on in the same direction,
# and shrinks by the last factor when one turns back.
_REACH, _SHORTEST_REACH, _LONGEST_REACH, _RETREAT = 1.5, 0.3, 4.0, 0.7
_MOST_FAILURES = 8


class MeansSearch:
    """The points of a round lie about one unit from the centre, and share their samples."""

    def __init__(self, sampling: Sampling, problem: Problem) -> None:
        self._problem, self._fixed, size = problem, sampling.batch_size, problem.start.x.size
        self._tallies = Tallies(
            RandomSamples(problem, sampling.sampler, Chunks(size, sampling.chunk_size))
        )
        self._surface, self._budget = Surface(self._tallies, size), problem.remaining()
        self._verdict = Verdict(problem, self._tallies, self._surface)
        self._centre, self._blur = problem.start, 1.0
        self._units = np.minimum(_FIRST_UNIT * self._sizes(), problem.widths / 4)
        self._reach, self._last = _REACH, np.zeros(size)

    def run(self) -> Steps[Stop]:
        problem, batch, failures = self._problem, float(self._fixed or _FIRST_BATCH), 0
        width, step = 2 * self._units.size, None
        while (
            width and (left := self._searching_budget()) >= 4 * width and failures < _MOST_FAILURES
        ):
            count = int(left // width if left < 1.5 * batch * width and not self._fixed else batch)
            places = yield from self._design()
            tally = (
                (yield from self._tallies.take(places, min(count, left // width)))
                if places
                else None
            )
            if tally is None or 2 * len(tally.places) < width:
                failures, self._units = failures + 1, self._units / 2
                self._centre = self._verdict.point
                continue
            self._surface.add(tally)
            before, failures = self._centre, 0
            step = yield from self._move(self._reach)
            yield self._verdict.interim(before, step)
            if self._adapt((self._centre.x - before.x) / self._units) and not self._fixed:
                batch *= _GROWTH
        if failures >= _MOST_FAILURES:
            return Stop(Status.STALLED, "Most points around x fail.")
        for share in (0.3, 1.0) if step is not None else ():
            count = int(share * (problem.remaining() - _CHECK * self._budget))
            if count > 1 and (tally := (yield from self._tallies.take([self._centre.x], count))):
                self._surface.add(tally)
                before, step = self._centre, (yield from self._move(1.0))
                yield self._verdict.interim(before, step)
        return (yield from self._verdict.conclude(self._centre, step, self._units))

    def _searching_budget(self) -> int:
        return int(self._problem.remaining() - (_LEVEL + _CHECK) * self._budget)

    def _sizes(self) -> Array:
        return np.maximum(np.abs(self._centre.x), 1.0)

    def _design(self) -> Steps[list[Array]]:
        """Both ends of random orthogonal axes, within the bounds and kept constraints."""
        problem, size = self._problem, self._units.size
        axes = np.linalg.qr(problem.rng.normal(size=(size, size)))[0] * self._units
        steps = np.vstack([axes, -axes]) * problem.rng.uniform(0.8, 1.2, (2 * size, 1))
        places = np.clip(self._centre.x + steps, problem.lower, problem.upper)
        if not problem.keep_feasible.any():
            return [*places]
        points = yield from evaluate_all(places)
        others = yield from evaluate_all(self._centre.x - steps / 2)
        return [
            one.x if one.f < math.inf else other.x
            for one, other in zip(points, others, strict=True)
            if min(one.f, other.f) < math.inf
        ]

    def _move(self, reach: float) -> Steps[ModelStep]:
        """Fit the models, and go to their minimum, unless a violated limit shows no slope."""
        surface, centre = self._surface, self._centre
        surface.fit(centre.x, self._units)
        last = surface.rounds[-1]
        is_blind = (last.means[1:].min(axis=1) > 0) & (np.ptp(last.means[1:], axis=1) == 0)
        self._blur = 2 * self._blur if is_blind.any() and len(last.places) > 1 else 1.0
        is_lost = self._blur > 1 and not any(
            np.ptp(one.means[1:][is_blind]) for one in surface.rounds
        )
        step = yield from minimize_models(
            self._problem, surface, centre, self._units, reach * (not is_lost)
        )
        self._centre = step.point
        return step

    def _adapt(self, move: Array) -> bool:
        """Choose the next units and reach. Returns whether the centre has stayed near."""
        surface, problem, units = self._surface, self._problem, self._units
        is_far = np.abs(move).max() > 0.9 * self._reach
        goes_on = is_far and move @ self._last > 0.5 * norm(move) * norm(self._last)
        if goes_on:
            self._reach = min(1.5 * self._reach, _LONGEST_REACH)
        elif move @ self._last < 0:
            self._reach = max(min(_REACH, _RETREAT * self._reach), _SHORTEST_REACH)
        self._last, contrasts = move, np.zeros(units.size)
        for k, model in enumerate(surface.models[1:], 1):
            changes = np.abs(model.gradient) + np.abs(model.hessian.diagonal()) / 2
            # A limit that is far away says nothing of the lengths that matter.
            if model.value > -3 * (surface.scatter(k) + changes.sum()):
                contrasts = np.fmax(contrasts, changes / surface.scatter(k))
        # A variable that has little effect here may have much a short way off.
        contrasts = np.fmax(contrasts * units.size**0.5, _EVEN * norm(contrasts))
        wanted = units * np.clip(_CONTRAST / contrasts, 0.5, 1.5)
        wanted = np.clip(wanted, _LEAST_UNIT * self._sizes() / 8, _MOST_UNIT * self._sizes())
        self._units = np.minimum(2 * units if self._blur > 1 else wanted, problem.widths / 3)
        self._units = np.minimum(self._units, 1e6 * self._sizes())
        return not (goes_on or self._blur > 1)
