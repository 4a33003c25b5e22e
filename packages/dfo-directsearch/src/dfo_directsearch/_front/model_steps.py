"""Steps to where the surrogate of the long steps expects the most hypervolume."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from dfo_core.engine import Array, BayesianSearch, Domain, Problem, Readings, Surrogate
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._front.front import Front
from dfo_directsearch._front.gaps import Gaps


class ModelSteps:
    """Each objective has a surrogate, and the first also knows the constraints and failures.

    A regression always hopes to pass an objective's least value, even if that is a floor. So gains
    count only within some room beyond it, which follows what such steps have brought.
    """

    def __init__(self, problem: Problem, front: Front, domain: Domain) -> None:
        self._problem, self._front, self._domain, self._rng = problem, front, domain, problem.rng
        self._models = [Surrogate(domain, False, tuning.EVEN) for _ in range(front.count)]
        self._search = BayesianSearch(domain, problem.rng)
        self._room, self._least = np.full(front.count, np.inf), front.least
        self._has_tried = np.zeros(front.count, bool)

    def propose(self, count: int) -> list[Array]:
        """So many points near one gap. Each counts on the predicted values of those before it."""
        front, archive = self._front, self._front.archive
        self._review_room()
        gap = front.choose_gap()
        around = [row for row in front.gaps.rows[gap].tolist() if row >= 0]
        anchor = archive.take(around)[0].mean(axis=0) if around else archive.best.x
        rows, radius = self._rows_near(anchor)
        rows, xs, objectives, limits = self._read(rows)
        # A model can be sure of what it has never seen, such as another piece of the front.
        is_blind = len(archive.rows) > tuning.FIRST_FRONT * (anchor.size + 1)
        is_blind = is_blind and radius == np.inf and self._rng.random() < tuning.BLIND_STEPS
        if (works := ~np.isnan(objectives[:, 0])).sum() <= anchor.size or is_blind:
            chosen = self._search.spread(xs, count)
            return [*map(self._across, chosen)] if is_blind and around else chosen
        for j, model in enumerate(self._models):
            values = np.column_stack([objectives[:, j], *(limits.T if j == 0 else ())])
            which = works | (j == 0)
            model.fit(Readings(xs[which], values[which]), anchor)
        is_parent = np.isin(rows, np.append(front.rows, front.leads))
        parents = xs[is_parent] if is_parent.any() else archive.best.x[None]
        known, chosen = xs[~np.isin(rows, front.leads)], []
        gaps = self._gaps_near(gap)
        for _ in range(count):
            score = self._scorer(gaps, np.vstack([known, *chosen]), anchor, radius)
            chosen.append(self._domain.nearest(self._maximize(score, parents, radius)))
            if around:
                means, deviations = (part[0] for part in self._predict(chosen[-1][None]))
                gaps = gaps.adding(means, 0)
                self._has_tried |= means - deviations < front.scaled(front.least)
            for model in self._models if len(chosen) < count else ():
                model.expect(chosen[-1][None])
        front.leads = front.leads[~self._is_among(archive.take(front.leads.tolist())[0], chosen)]
        return chosen

    def _across(self, x: Array) -> Array:
        """Mostly a point of the front with one variable as in `x`, since few places are good."""
        rng = self._rng
        parent = self._front.archive.at(int(rng.choice(self._front.rows))).x
        is_taken = (np.arange(x.size) == rng.integers(x.size)) | (rng.random() < tuning.BLIND_STEPS)
        return self._domain.nearest(np.where(is_taken, x, parent))

    def _review_room(self) -> None:
        front = self._front
        rates = np.where(self._has_tried, *tuning.ROOM_RATES)
        room = np.maximum(rates * self._room, 2 * (self._least - front.least))
        self._room = np.clip(
            room, tuning.GRAIN * front.extents, front.extents if front.rows.size else None
        )
        self._least, self._has_tried = front.least, np.zeros(front.count, bool)

    def _rows_near(self, anchor: Array) -> tuple[list[int], float]:
        """Rows to fit, and the distance within which they are all that is known.

        Beside the nearest, they cover all places evenly. For a wide step, they do only that.
        """
        archive, most = self._front.archive, tuning.MODEL_ROWS + 2 * anchor.size
        counts = len(archive.rows), len(archive.guides)
        drawn = self._rng.choice(sum(counts), min(3 * most, sum(counts)), replace=False)
        rows = [archive.rows[k] if k < counts[0] else archive.guides[k - counts[0]] for k in drawn]
        if sum(counts) <= most:
            return rows, np.inf
        rows = [*dict.fromkeys([*archive.near(anchor, 2 * most), *rows])]
        places = np.nan_to_num(self._domain.places(archive.take(rows)[0]), posinf=0.0, neginf=0.0)
        distances = cdist(places, self._domain.places(anchor[None]))[:, 0]
        is_wide = self._rng.random() < tuning.WIDE_STEPS
        chosen = np.argsort(distances, kind="stable")[: 1 if is_wide else 3 * most // 4].tolist()
        radius = np.inf if is_wide else max(distances[chosen[-1]], tuning.GRAIN)
        gaps = cdist(places, places[chosen]).min(axis=1)
        while len(chosen) < most and gaps.any():
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, cdist(places, places[chosen[-1:]])[:, 0])
        return [rows[k] for k in chosen], radius

    def _read(self, rows: list[int]) -> tuple[list[int], Array, Array, Array]:
        """The rows that suit a model, with their points, objectives and inequalities."""
        problem, archive = self._problem, self._front.archive
        xs, values = archive.take(rows)
        is_modelled = ~problem.is_equality & ~problem.linear
        limits = (values[:, 1:] - problem.tolerances * ~problem.keep_feasible)[:, is_modelled]
        objectives = archive.objectives(rows)
        # A reused row of a single objective has not failed, and tells nothing.
        tells = ~np.isnan(objectives[:, 0]) | (values[:, 0] == np.inf)
        tells &= np.isfinite(xs).all(axis=1)
        return np.compress(tells, rows).tolist(), xs[tells], objectives[tells], limits[tells]

    def _gaps_near(self, gap: int) -> Gaps:
        gaps = self._front.scaled_gaps
        low, high = gaps.extents(tuning.REFERENCE)
        distances = np.abs(low + high - low[gap] - high[gap]).sum(axis=1)
        return gaps[np.argsort(distances, kind="stable")[: tuning.NEAR_GAPS]]

    def _predict(self, xs: Array) -> tuple[Array, Array]:
        means, deviations = np.transpose([one.estimates(xs) for one in self._models], (1, 2, 0))
        return self._front.scaled(means), tuning.FRONT_BOLDNESS * deviations / self._front.extents

    def _scorer(
        self, gaps: Gaps, known: Array, anchor: Array, radius: float
    ) -> Callable[[Array], Array]:
        """The logarithm of the expected gain; or of the chance to be feasible, until a point is."""
        floor = self._front.scaled(self._front.least - self._room)
        reference = self._front.draw_reference()

        def score(xs: Array) -> Array:
            scores = tuning.FRONT_CAUTION * self._models[0].log_chances(xs)
            if self._front.rows.size:
                gains = gaps.gains(*self._predict(xs), floor, reference)
                scores += np.log(np.fmax(gains, 1e-300))
            is_barred = self._is_among(xs, known) | (self._domain.excesses(xs) > tuning.GRAIN)
            is_far = self._distances(xs, anchor[None])[:, 0] > radius
            return np.where(is_barred, -np.inf, np.where(is_far, scores - 1e6, scores))

        return score

    def _maximize(self, score: Callable[[Array], Array], parents: Array, radius: float) -> Array:
        """Among steps from the front, along it and at random; then among steps from the best."""
        domain, rng, count = self._domain, self._rng, tuning.CANDIDATES
        wide = domain.draw(parents[0], count // 2 * (radius == np.inf), 1.0, rng)
        xs = np.vstack([parents, wide, self._children(parents, count, min(radius, 0.5))])
        scores = score(xs)
        for turn in range(tuning.GENERATIONS):
            best = xs[np.argsort(-scores, kind="stable")[: tuning.SURVIVORS]]
            children = self._children(best, count // 2, min(radius, 0.5) / 2**turn)
            xs, scores = np.vstack([xs, children]), np.append(scores, score(children))
        return np.asarray(xs[scores.argmax()])

    def _children(self, parents: Array, count: int, reach: float) -> Array:
        """Points on the lines through pairs of `parents`, moved by up to `reach` in spans."""
        rng = self._rng
        one, other = parents[rng.integers(len(parents), size=(2, count))]
        shares = rng.uniform(-0.7, 0.7, (count, 1)) * ~self._domain.nominal
        deviations = reach * 10 ** rng.uniform(-2.5, 0, (count, 1))
        moved = rng.random((count, 1)) ** 2
        return self._domain.vary(one + shares * (other - one), deviations, moved, rng)

    def _is_among(self, xs: Array, others: Array | list[Array]) -> np.ndarray:
        distances = self._distances(xs, np.reshape(others, (-1, xs.shape[1])))
        return np.asarray(distances.min(axis=1, initial=np.inf) < tuning.GRAIN**2)

    def _distances(self, xs: Array, others: Array) -> Array:
        return np.asarray(cdist(self._domain.places(xs), self._domain.places(others)))
