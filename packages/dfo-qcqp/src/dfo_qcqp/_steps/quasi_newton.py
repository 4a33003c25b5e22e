"""The default steps: a quasi-Newton direction that keeps its slack, followed in safe moves.

A slack σ allows moves of only √(2σ / M), so an iterate without slack could barely move. The margin
is given up as the steps shrink.
"""

import math

import numpy as np

from dfo_core.engine import Array, Bfgs, Steps
from dfo_qcqp._gradients import needed_slack
from dfo_qcqp._safety.proven_bounds import ProvenBound, lengths_of
from dfo_qcqp._safety.safe_sampler import RESERVE, SafeSampler
from dfo_qcqp._steps.line_search import SafeLineSearch
from dfo_qcqp._stopping import StoppingRule
from dfo_qcqp._subproblem import Subproblem, SubproblemSolver, absorb_error

# A step is planned for this many moves, times the root of the gradients' cost.
_MOVES = 3.0
# Where workers speed up the gradients by more than this, the serial moves are cut as much.
_FAST_GRADIENTS = 4
# The least and the largest share of its slack that a step leaves to a constraint.
_KEPT = (4 * RESERVE, 0.8)
# A step turns inward from a constraint by this share of its gradient's worst error. All of it would
# end progress along a noisy constraint early.
_ERROR_SHARE = 0.15
# The share of the learnt curvature that stays in the objective, whatever the rows bring.
_FLATTEST = 0.1
# Before any curvature is known, the step is this many times the size of the variables.
_FIRST_LENGTH = 8.0
# Beyond this the QP solver fails.
_WORST_CONDITION = 1e11
# Differences are this share of the last step, where `tol` does not allow wider ones.
_NARROW = 1e-3
# The step is only a direction to walk in.
_ACCURACY = 0.03


class QuasiNewtonSteps:
    """Steps in a direction that the samples have shown. Only safety rests on the constants."""

    patience = 6
    may_stop = True

    def __init__(self, sampler: SafeSampler, solve: SubproblemSolver) -> None:
        self._sampler, self._solve = sampler, solve
        size = sampler.stretch.size
        speed_up = size / max(math.ceil(size / sampler.problem.workers), 1)
        speed_up = speed_up if speed_up > _FAST_GRADIENTS else 1
        self._moves = _MOVES * math.sqrt(size + 1) / speed_up
        self._line_search = SafeLineSearch(sampler, size / speed_up)
        self._model: Bfgs | None = None
        self._last: ProvenBound | None = None
        self._step: Array | None = None
        self._length = 0.01 * float(sampler.sizes.min(initial=np.inf))
        self._first_length = _FIRST_LENGTH
        self._curvatures = np.zeros(sampler.linear.size)
        self.multipliers = np.zeros(sampler.linear.size - 1)

    def width(self, bound: ProvenBound, eta: float) -> float:
        """The widest accurate differences, since noise that was not declared harms narrow ones."""
        smoothness = np.append(1.0, self.multipliers) @ bound.constants.smoothness
        enough = float(np.fmin(0.3 * eta / smoothness, 10 * _NARROW * self._length))
        return max(_NARROW * self._length, enough) / math.sqrt(self._sampler.stretch.size)

    def plan(self, bound: ProvenBound) -> None:
        """(SP1), with the learnt Hessian and with rows that leave room for the next step."""
        sampler, hessian = self._sampler, self._learn(bound)
        slack, bend = self._rows(bound)
        # The rows' bend curves the Lagrangian too, and must not be counted twice.
        values, vectors = np.linalg.eigh(hessian)
        values = np.maximum(values - 2 * float(self.multipliers @ bend), _FLATTEST * values)
        hessian = (vectors * np.maximum(values, values[-1] / _WORST_CONDITION)) @ vectors.T
        gradient, rows = bound.gradients.matrix[0], bound.gradients.matrix[1:]
        # The solver's tolerances and roots must not see the objective's units.
        unit = 2.0 ** math.frexp(values[-1])[1]
        guess, box = (0 * gradient, self.multipliers / unit), sampler.box(bound.point)
        subproblem = Subproblem(
            gradient / unit, hessian / unit, rows, bend, slack, box, guess, _ACCURACY
        )
        self._step, multipliers = self._solve(subproblem) or (None, guess[1])
        self.multipliers = unit * multipliers

    def advance(self, bound: ProvenBound, stopping: StoppingRule) -> Steps[ProvenBound]:
        moved = bound
        if self._step is not None:
            moved = yield from self._line_search.along(
                bound, self._step, stopping, self.multipliers
            )
        if moved is bound:
            # Next time with narrower differences and margins, and then with a fresh, warier model.
            self._first_length = max(0.03 * self._first_length, 1e-100)
            self._length = max(0.01 * self._length, 1e-100)
            self._model = self._model if stopping.idle < 2 else None
        else:
            step = (moved.point.x - bound.point.x) * self._sampler.stretch
            self._length, self._first_length = math.sqrt(step @ step), _FIRST_LENGTH
        return moved

    def _rows(self, bound: ProvenBound) -> tuple[Array, Array]:
        """The slack that a step may use, and the curvature that each row has shown.

        A slack σ allows moves of `sqrt(2σ / M)`. So each constraint is to end with enough for a
        step like the last in `_moves` moves. This keeps the iterates from creeping.
        """
        slack, smoothness = bound.slack[1:], bound.constants.smoothness[1:]
        error, linear = bound.error()[1:], self._sampler.linear[1:]
        least = _KEPT[0] * slack * self._sampler.unknown[1:]
        least = np.maximum(least, 2 * needed_slack(bound, self._length)[1:])
        wished = smoothness / 2 * (self._length / self._moves) ** 2
        kept = np.minimum(np.maximum(wished, least), _KEPT[1] * slack)
        bend = np.clip(self._curvatures[1:], 0.0, smoothness) / 2
        # A linear row may have no slack, so it gets all its margin, and more for an inexact solve.
        error = np.where(linear, 1.5, _ERROR_SHARE) * error
        taken, added = absorb_error(error, slack - kept, self._length, linear)
        return slack - kept - taken, bend + added

    def _learn(self, bound: ProvenBound) -> Array:
        """The Hessian of the Lagrangian, and how each function curved along the last step."""
        last, self._last, gradients = self._last, bound, bound.gradients
        if self._model is None or last is None:
            sizes = np.maximum(self._sampler.sizes, self._length)
            slope = float(np.linalg.norm(gradients.matrix[0] * sizes))
            slope = slope or float(bound.constants.lipschitz[0] * sizes.max()) or 1.0
            self._model = Bfgs(sizes, 0 * sizes, slope / (self._first_length * sizes**2))
        elif last.point is not bound.point and last.gradients is not gradients:
            step = (bound.point.x - last.point.x) * self._sampler.stretch
            changes = gradients.matrix - last.gradients.matrix
            noise_error = lengths_of(gradients.noise_error + last.gradients.noise_error)
            square = step @ step
            self._curvatures = (changes @ step - noise_error * math.sqrt(square)) / square
            weights = np.append(1.0, self.multipliers)
            change = weights @ changes
            signal = lengths_of(np.array([change, self._model.matrix @ step])).sum()
            is_measured = (gradients.widths * last.gradients.widths).all()
            # The noise error is a worst case, so a third of it is already a signal.
            if is_measured and 3 * signal > weights @ noise_error:
                self._model.update(step, change)
                if not np.isfinite(self._model.matrix).all():
                    self._model = None
                    return self._learn(bound)
        return self._model.matrix
