"""Problems with two or three objectives: pymoo's, COCO's, and some with kinks and stairs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import moocore
import numpy as np

PYMOO = {
    **{name: {} for name in ("bnh", "osy", "tnk", "truss2d", "welded_beam", "carside")},
    **{name: {"n_var": 5} for name in ("zdt3", "dtlz2")},
    **{name: {} for name in ("srn", "kursawe", "ctp1")},
    **{name: {"n_var": 5} for name in ("zdt2", "dtlz7", "c2dtlz2")},
}
# The function, the size and the instance.
COCO = [(1, 5, 1), (2, 3, 2), (20, 2, 3), (6, 3, 1), (28, 2, 2), (35, 5, 3)]
OWN = ("kinks", "stairs", "tank", "three distances")
NAMES = [*PYMOO, *(f"biobj-{f}-{n}-{i}" for f, n, i in COCO), *OWN]
# Nothing was tuned on these.
SET_ASIDE = [*NAMES[8:14], *NAMES[17:20], *OWN[2:]]
_KEPT = 3000


@dataclass(frozen=True)
class FrontCase:
    """`outputs` takes rows of points, and gives rows of `count` objectives and of inequalities."""

    name: str
    lower: np.ndarray
    upper: np.ndarray
    count: int
    outputs: Callable

    @property
    def x0(self):
        return (self.lower + self.upper) / 2

    def feasible(self, rows):
        """The objectives of those rows of outputs that meet the inequalities."""
        return np.isfinite(rows).all(axis=1) & (rows[:, self.count :] <= 1e-6).all(axis=1)

    def best_front(self):
        """By 150,000 evaluations of a plain evolution, which keeps all that is not dominated."""
        rng, widths = np.random.default_rng(0), self.upper - self.lower
        xs = self.lower + widths * rng.random((30_000, widths.size))
        rows = self.outputs(xs)
        for _ in range(60):
            keep = np.flatnonzero(self.feasible(rows))
            keep = keep[moocore.is_nondominated(rows[keep, : self.count])]
            ends = keep[rows[keep, : self.count].argmin(axis=0)]
            keep = np.union1d(rng.permutation(keep)[:_KEPT], ends)
            a, b, c = xs[rng.choice(np.append(keep, ends.repeat(1 + keep.size // 20)), (3, 2000))]
            lengths = 10 ** rng.uniform(-4, 0, (2, 2000, 1))
            steps = widths * rng.normal(size=a.shape) * (rng.random(a.shape) < 0.4)
            new = np.clip(a + lengths[0] * steps + lengths[1] * (b - c), self.lower, self.upper)
            xs, rows = np.vstack([xs[keep], new]), np.vstack([rows[keep], self.outputs(new)])
        return moocore.filter_dominated(rows[self.feasible(rows), : self.count]).tolist()


def _kinks(xs):
    one, other = np.abs(xs - [1, -1, 0.5, 2]), np.abs(xs - [-2, -0.5, 1, -1])
    return np.column_stack([one @ [1, 2, 3, 1], (other * [2, 1, 1, 3]).max(axis=1)])


def _stairs(xs):
    mass = np.ceil(4 * np.square(xs - [-1, 0, -2]).sum(axis=1) ** 0.5)
    return np.column_stack([mass, np.square(xs - [2, 1, 1]) @ [1, 3, 0.5]])


def _tank(xs):
    """Its steel, its lack of volume, and the sum of two violations as a third objective."""
    radius, length, wall = 2 + xs[:, 0] / 2, 5 + xs[:, 1], 0.035 + xs[:, 2] / 100
    excess = np.maximum(0.015 * radius - wall, 0) + np.maximum(length / radius - 6, 0) / 500
    return np.column_stack([wall * radius * (length + 2 * radius), 1 / radius**2 / length, excess])


def _three_distances(xs):
    centres = np.array([[1, 2, -1, 0], [-2, 0, 1, 1], [0, -2, 0, -2]])
    return (np.abs((xs[:, None] - centres) * [1, 2, 0.5, 1]) ** 1.5).sum(axis=2)


@cache
def load(name):
    if name in PYMOO:
        from pymoo.problems import get_problem  # noqa: PLC0415

        problem = get_problem(name, **PYMOO[name])

        def outputs(xs):
            with np.errstate(all="ignore"):
                return np.hstack(problem.evaluate(xs, return_values_of=["F", "G"]))

        return FrontCase(name, problem.xl * 1.0, problem.xu * 1.0, problem.n_obj, outputs)
    if name in OWN:
        own = [(4, 2, _kinks), (3, 2, _stairs), (3, 3, _tank), (4, 3, _three_distances)]
        size, count, outputs = own[OWN.index(name)]
        return FrontCase(name, np.full(size, -3.0), np.full(size, 3.0), count, outputs)
    import cocoex  # noqa: PLC0415

    function, size, instance = map(int, name.split("-")[1:])
    suite = cocoex.Suite("bbob-biobj", "", f"function_indices:{function} dimensions:{size}")
    problem, side = suite[instance - 1], np.full(size, 5.0)
    return FrontCase(name, -side, side, 2, lambda xs, _=suite: np.array([*map(problem, xs)]))
