"""Searches the whole range of one variable at a time, through the best point."""

import numpy as np

from dfo_core.engine import Array, Point, Problem, Steps, evaluate_all
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._polytope import Polytope
from dfo_directsearch._search.landscape import Landscape


class AxisScan:
    """Finds a narrow well, and the best of many minima if the variables act nearly apart.

    Each line is remembered, so that further turns fill its gaps.
    """

    def __init__(self, problem: Problem, polytope: Polytope, landscape: Landscape) -> None:
        self._problem, self._polytope, self._landscape = problem, polytope, landscape
        # For each variable a row for each point: its place, then the outputs there.
        self._lines: dict[int, Array] = {}

    def run(self, best: Point, at_once: int) -> Steps[Point]:
        problem = self._problem
        for i, span in enumerate(self._landscape.spans):
            centre, line = best, (yield from self._recall(best, i))
            ends = np.clip(best.x[i] + np.array([-span, span]), problem.lower[i], problem.upper[i])
            for turn in range(0, tuning.SCAN_POINTS, at_once):
                places = _next_places(*self._profile(line), ends, at_once, turn)
                points, rows = yield from self._evaluate(centre, i, places)
                best, line = min([best, *points], key=problem.rank), np.vstack([line, rows])
            self._lines[i] = line[-tuning.MOST_PLACES :]
        return best

    def _recall(self, centre: Point, i: int) -> Steps[Array]:
        """The old line, if two of its points show that the other variables have only shifted it."""
        line = np.append(centre.x[i], centre.values)[None]
        if (old := self._lines.get(i)) is None:
            return line
        known = old[np.argsort(self._landscape.levels(old[:, 1:]))[[0, len(old) // 2]]]
        new = (yield from self._evaluate(centre, i, known[:, 0]))[1]
        shifts, line = new - known, np.vstack([line, new])
        is_shifted = np.abs(np.diff(shifts, axis=0)) <= tuning.SMOOTH * np.abs(np.diff(new, axis=0))
        return np.vstack([old + shifts[0], line[:1]]) if is_shifted.all() else line

    def _evaluate(self, centre: Point, i: int, places: Array) -> Steps[tuple[list[Point], Array]]:
        xs = np.where(np.arange(centre.x.size) == i, places[:, None], centre.x)
        points = yield from evaluate_all([*map(self._polytope.nearest, xs)])
        return points, np.column_stack([places, [point.values for point in points]])

    def _profile(self, line: Array) -> tuple[Array, Array]:
        """The places in order, and their levels. A point without values counts as the highest."""
        places, rows = np.unique(line[:, 0], return_index=True)
        levels = self._landscape.levels(line[rows, 1:])
        return places, np.minimum(levels, levels[levels < np.inf].max(initial=0.0))


def _next_places(places: Array, levels: Array, ends: Array, count: int, turn: int) -> Array:
    """The bottoms of parabolas that promise a new low, and the gaps where one is likeliest.

    Those are the gaps in which it takes the least curvature to reach it (Swarzberg, Seront and
    Bersini's STEP). At every third turn they are simply the widest.
    """
    heights = levels - levels.min()
    roots = np.sqrt(heights + tuning.AIM * np.median(heights) + 1e-300)
    # An end is unknown, and counts like its neighbour.
    widths, roots = np.diff([ends[0], *places, ends[1]]), np.pad(roots, 1, "edge")
    scores = widths / (roots[1:] + roots[:-1]) if turn % 3 else widths
    order = np.resize(np.argsort(-scores), count)
    shares = 0.5 ** (1 + np.arange(count) // scores.size)
    middles = np.append(ends[0], places)[order] + shares * widths[order]
    slopes, gaps = np.diff(levels) / np.diff(places), np.diff(places)
    bends = np.diff(slopes) / (gaps[1:] + gaps[:-1])
    moves = -(slopes[:-1] + bends * gaps[:-1]) / (2 * bends)
    lows = heights[1:-1] - bends * moves**2
    is_new = (slopes[:-1] < 0) & (slopes[1:] > 0) & (np.abs(moves) > tuning.GRAIN * np.ptp(ends))
    bottoms = (places[1:-1] + moves)[is_new & (lows < 0)]
    return np.concatenate([bottoms, middles])[:count]
