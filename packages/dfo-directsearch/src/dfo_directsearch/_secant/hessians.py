"""Rival estimates of the Lagrangian's Hessian, from the changes of the slopes along past steps."""

from collections import deque

import numpy as np

from dfo_core.engine import Array, Bfgs, Problem, convexify
from dfo_directsearch import _tuning as tuning


class Hessians:
    """Each estimate is a first guess that is scaled to the steps, and then given BFGS's updates.

    BFGS needs about a step for each direction in which its guess is wrong, so the guess decides:

    - the curvature along each variable, as measured at the start;
    - that of terms like `1 / x`, which follows from the slopes, as in the sizing of structures;
    - a fit that couples neighbouring variables, as in a shape or a control.

    The changes are kept for each output, so that all of them count with today's multipliers.
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=tuning.SECANT_MEMORY)
        self._xs, self._values = problem.archive.take(problem.archive.near(x, 4 * x.size))
        if self._values.shape[1] > 1 + problem.start.c.size:  # The extreme barrier hides some.
            self._values = self._values[:, :1]
        self._measured: tuple[Array, Array] | None = None

    def learn(self, step: Array, changes: Array) -> None:
        self._pairs.append((step, changes))

    def estimates(
        self, x: Array, slopes: Array, weights: Array, lengths: Array, is_kinked: bool
    ) -> list[Array]:
        """For the sum of the outputs with these `weights`. Each variable acts over its length."""
        if self._measured is None:
            flattest = tuning.FLATTEST_GUESS * np.abs(slopes[0] * lengths).max() / lengths**2
            self._measured = self._bends_along_axes(x, slopes), flattest
        bends, flattest = self._measured
        measured = np.maximum(np.abs(weights @ bends), flattest)
        reciprocal = np.maximum(np.abs(weights) @ np.abs(slopes) / lengths, flattest)
        if not self._pairs:
            return [np.diag(measured), np.diag(reciprocal)]
        steps = np.array([step for step, _ in self._pairs])
        changes = np.array([weights @ change for _, change in self._pairs])
        if is_kinked:  # A jump of the slopes says nothing of the curvature along the kink.
            return [_updated(np.diag(measured), steps, changes)]
        guesses = [
            _fit(measured, steps, changes, is_coupled=False),
            _fit(reciprocal, steps, changes, is_coupled=False),
            _fit(lengths**-2.0, steps, changes, is_coupled=True),
        ]
        # The second guess is renewed at each point, so old steps would only spoil it.
        firsts = 0, -tuning.REMEMBERED_STEPS, 0
        return [
            _updated(one, steps[k:], changes[k:]) for one, k in zip(guesses, firsts, strict=True)
        ]

    def _bends_along_axes(self, x: Array, slopes: Array) -> Array:
        """From the points with which the scales were tried out; zero where there are none."""
        moves, bends = self._xs - x, np.zeros(slopes.shape)
        is_valued, centre = np.isfinite(self._values).all(axis=1), self._values[0]
        for k in np.flatnonzero(is_valued & ((np.abs(moves) > 1e-12).sum(axis=1) == 1)):
            i = np.abs(moves[k]).argmax()
            chords = (self._values[k] - centre) / moves[k, i]
            bends[: chords.size, i] = 2 * (chords - slopes[: chords.size, i]) / moves[k, i]
        return bends


def _fit(diagonal: Array, steps: Array, changes: Array, is_coupled: bool) -> Array:
    """The multiple of `diagonal` that suits the latest steps, or the nearest tridiagonal matrix."""
    roots, size = np.sqrt(diagonal), diagonal.size
    steps, changes = steps * roots, changes / roots
    weights = np.sqrt(0.5 ** np.arange(len(steps))[::-1] / (steps**2).mean(axis=1))[:, None]
    steps, changes = weights * steps, weights * changes
    factor = np.abs((steps * changes).sum()) / (steps**2).sum() or 1.0
    if not is_coupled:
        return np.diag(factor * diagonal)
    # The unknowns are the diagonal and the one beside it, by turns, so each row has three.
    terms = np.stack([np.roll(steps, 1, axis=1), steps, np.roll(steps, -1, axis=1)], axis=2)
    terms[:, 0, 0] = terms[:, -1, 2] = 0.0
    places = 2 * np.arange(size)[:, None] + np.arange(3)
    normal, sides = tuning.COUPLING_DOUBT * np.eye(2 * size + 1), np.zeros(2 * size + 1)
    np.add.at(
        normal, (places[:, :, None], places[:, None]), np.einsum("kia,kib->iab", terms, terms)
    )
    np.add.at(sides, places, np.einsum("kia,ki->ia", terms, changes - factor * steps))
    found = np.linalg.solve(normal, sides)
    beside = np.diag(found[2:-1:2], 1)
    matrix = np.diag(factor + found[1::2]) + beside + beside.T
    return np.asarray(convexify(matrix, tuning.FLATTEST * factor)[0] * np.outer(roots, roots))


def _updated(guess: Array, steps: Array, changes: Array) -> Array:
    bfgs = Bfgs(steps[0], 0 * steps[0], guess.diagonal())
    bfgs.matrix = guess
    for step, change in zip(steps, changes, strict=True):
        bfgs.update(step, change, deflate=False)
    return bfgs.matrix
