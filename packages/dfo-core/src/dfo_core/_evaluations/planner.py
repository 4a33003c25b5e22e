"""Bayesian steps from the rows of the table, for a campaign and for filling a round."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dfo_core._engine.bayes.domain import Domain
from dfo_core._engine.bayes.search import BayesianSearch
from dfo_core._engine.bayes.surrogate import Readings, Surrogate
from dfo_core._evaluations.goals import Goals
from dfo_core._evaluations.sources import Source
from dfo_core._evaluations.table import Origin, State, Table, column
from dfo_core._evaluations.view import View
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.qp import Polyhedron
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.variables import SearchSpace

# A variable without bounds is searched over so many sizes, as is one whose bounds are this wide.
_OPEN, _WIDEST = 6.0, 1e4
# An equality counts as met within this share of its usual size, since no random step meets it.
_BAND = 0.1
# Of a long run, so many of the latest and of the lowest rows are modelled.
_MOST_ROWS = 500
# Until the last round the deviations count this many times, since the expected improvement looks
# only one step ahead, and a reading that is near the best teaches little.
_BOLD = 1.6
# Noise below this share of the values' spread is no obstacle to a local run.
_SLIGHT = 1e-3
# The answer is estimated from the rows within so many deviations of its value.
_WINDOW = 100.0
# Two values contradict each other from so many deviations of their difference.
_CONTRADICTION = 4.0


class Planner:
    """It keeps no state but its seed, so the same rows give the same points after a restart."""

    def __init__(
        self,
        view: View,
        constraints: Sequence[Constraint],
        noise_sd: Any,
        sources: Sequence[Source],
        seed: int,
    ) -> None:
        self._constraints = constraints
        self._view, self._noise_sd, self._sources, self._seed = view, noise_sd, sources, seed

    def propose(self, early: Sequence[int], pending: Array, count: int, left: int) -> list[Array]:
        """Points to follow the `pending` ones, with `left` evaluations for them and all later ones.

        The `early` rows have come before their turn.
        """
        readings, unit = self._readings(early)[0], pending.shape[1] + 1
        rng = np.random.default_rng([self._seed, len(readings.x), len(pending)])
        search = BayesianSearch(self._domain(), rng)
        if np.isfinite(readings.values[:, 0]).sum() < unit:
            return search.spread(np.vstack([readings.x, pending]), count)
        return search.propose(readings, count, pending, _BOLD if left > count + 1 else 1.0)

    def beliefs(self, early: Sequence[int] = (), near: int | None = None) -> "Beliefs | None":
        """Of the rows that may be the answer, if there are any. They are best `near` this row."""
        view, (readings, rows) = self._view, self._readings(early)
        if not (is_answer := view.goals.excesses(view.table, rows) < np.inf).any():
            return None
        f, noise = readings.values[:, 0], np.asarray(readings.noise)[0]
        excesses = np.fmax.reduce(readings.values[: len(rows), 1:], axis=1, initial=0.0)
        at = int(np.lexsort((f[: len(rows)], excesses, ~is_answer))[0])
        at = rows.index(near) if near in rows else at
        means, errors, is_doubted = f.copy(), np.full(f.size, noise), np.zeros(f.size, bool)
        # No model of values that span thousands of deviations could be right to one of them.
        domain, is_near = self._domain(), np.abs(f - f[at]) <= _WINDOW * noise
        if not (is_near | np.isnan(f)).all():
            extents = np.ptp(readings.x[is_near], axis=0)
            domain = replace(domain, spans=np.where(extents > 0, extents, domain.spans))
        surrogate, xs = Surrogate(domain, is_rough=False), readings.x[is_near]
        surrogate.fit(Readings(xs, readings.values[is_near], readings.noise), readings.x[at])
        is_doubted[is_near] = surrogate.log_chances(xs) < np.log(0.5)
        found = np.array(surrogate.estimates(xs))
        fits = np.abs(found[0] - f[is_near]) < _CONTRADICTION * noise
        is_near[is_near] = fits
        means[is_near], errors[is_near] = found[:, fits]
        order = np.lexsort((means[: len(rows)], is_doubted[: len(rows)], excesses))
        order = order[is_answer[order]]
        return Beliefs([rows[k] for k in order], means[order], errors[order])

    def is_noise_slight(self) -> bool:
        """Whether it is tiny beside the spread of the values, of which there are enough to tell."""
        readings = self._readings(())[0]
        f, noise = readings.values[:, 0], np.asarray(readings.noise)[0]
        is_known = len(f) > 2 * (readings.x.shape[1] + 1)
        return is_known and bool(noise < _SLIGHT * (np.nanmedian(f) - np.nanmin(f)))

    def _readings(self, early: Sequence[int]) -> tuple[Readings, list[int]]:
        """Of the run's rows, which it also returns; then of the reused ones that they bear out."""
        view, table = self._view, self._view.table
        guides = [row for row in view.guides if table.origins[row] != Origin.REUSED]
        rows = self._telling(table, view.goals, [*view.rows, *guides, *early])
        parts = [self._read(table, view.goals, rows)] if rows else []
        for source in (one for one in self._sources if one.best_row is not None):
            goals = Goals(source.form, view.goals.region, view.goals.tolerance)
            theirs = self._read(
                source.table, goals, self._telling(source.table, goals, range(source.count))
            )
            if rows and _contradict(parts[0], theirs):
                view.contradicted.add(source.name)
            elif not parts or theirs.values.shape[1] == parts[0].values.shape[1]:
                parts.append(theirs)
        if not parts:
            return Readings(np.empty((0, view.space.start.size)), np.empty((0, 1))), rows
        xs, values = (np.vstack([getattr(one, key) for one in parts]) for key in ("x", "values"))
        return Readings(xs, values, parts[0].noise), rows

    def _telling(self, table: Table, goals: Goals, rows: Sequence[int]) -> list[int]:
        """Those of the `rows` that a model should see, in their order."""
        numbers = np.array(rows, int)[column(table.states, np.uint8, rows) != State.VOID]
        if numbers.size > 2 * _MOST_ROWS:
            excesses = goals.excesses(table, listed := numbers.tolist(), of_guides=True)
            is_kept = np.arange(numbers.size) >= numbers.size - _MOST_ROWS
            is_kept[np.lexsort((table.outputs(listed)[:, 0], excesses))[:_MOST_ROWS]] = True
            numbers = numbers[is_kept]
        xs = self._view.space.to_scaled(table.points.take(numbers.tolist()))
        return [*numbers[np.isfinite(xs).all(axis=1)].tolist()]

    def _read(self, table: Table, goals: Goals, rows: Sequence[int]) -> Readings:
        form, outputs = goals.form, table.outputs(rows)
        states = column(table.states, np.uint8, rows)
        f = np.where((states == State.WORKED) | (states == State.GUIDE), outputs[:, 0], np.nan)
        c = form.amounts(form.rows(outputs[:, 1:])) - goals.tolerances
        c[states == State.FAILED] = np.nan
        for k in range(form.n_ineq, c.shape[1]):
            misses = c[np.isfinite(c[:, k]), k]
            c[:, k] -= _BAND * np.median(misses) if misses.size and not form.linear[k] else 0.0
        values, xs = np.column_stack([f, c]), self._view.space.to_scaled(table.points.take(rows))
        noise = None
        if self._noise_sd is not None and np.isfinite(f).any():
            noise = form.from_outputs(self._noise_sd, "noise_sd")
        return Readings(xs, np.where(np.isfinite(values), values, np.nan), noise)

    def _domain(self) -> Domain:
        space = self._view.space
        widths = space.upper - space.lower
        is_boxed = widths * np.minimum(space.scale, 1.0) <= _WIDEST
        return Domain(
            _region(space, self._constraints), np.where(is_boxed, widths, _OPEN), space.grid
        )


@dataclass(frozen=True, eq=False)
class Beliefs:
    """`rows` from the best to the worst, each with its objective's estimate and standard error."""

    rows: list[int]
    means: Array
    errors: Array


def _contradict(own: Readings, theirs: Readings) -> bool:
    """Whether the objectives at the points that both have differ by more than noise explains."""
    places = {x.tobytes(): f for x, f in zip(theirs.x, theirs.values[:, 0], strict=True)}
    gaps = own.values[:, 0] - [places.get(x.tobytes(), np.nan) for x in own.x]
    gaps = gaps[np.isfinite(gaps)]
    if own.noise is None or not gaps.size:
        return False
    return bool(abs(gaps.sum()) > _CONTRADICTION * own.noise[0] * np.sqrt(2 * gaps.size))


def _region(space: SearchSpace, constraints: Sequence[Constraint]) -> Polyhedron:
    """The bounds, and the linear constraints that stay linear in the algorithm's variables."""
    parts = [np.zeros((0, space.x0.size + 2))]
    for one in (one for one in constraints if one.matrix is not None):
        matrix = sparse.csr_array(one.matrix).toarray()
        limits = np.broadcast_arrays(one.lower, one.upper, matrix[:, 0])[:2]
        parts.append(
            np.column_stack([*limits, matrix])[~matrix[:, space.is_logarithmic].any(axis=1)]
        )
    (low, high), matrix = np.vstack(parts)[:, :2].T, np.vstack(parts)[:, 2:]
    held = matrix[:, ~space.free] @ space.x0[~space.free]
    rows = matrix[:, space.free] * space.scale
    return Polyhedron(space.lower, space.upper, rows, low - held, high - held)
