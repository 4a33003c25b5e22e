"""The best certificate so far, and the verdict when it no longer improves."""

import math
from dataclasses import replace

import numpy as np

from dfo_core import Status
from dfo_core.engine import Array, Report, Stop
from dfo_qcqp._certificate import Certificate, certify, improve_multipliers
from dfo_qcqp._gradients import best_width
from dfo_qcqp._safety.proven_bounds import ProvenBound
from dfo_qcqp._safety.safe_sampler import SafeSampler

# Without `tol`, η is this share of the gradient's length. Where that vanishes, the run goes to
# the floor, since after a far start the first length would be met anywhere along a valley.
_RELATIVE_TOL = 1e-6
# Multiples of the least η that differences can prove. Within the first, two idle iterations end
# the run; within the second, a run that ends has reached the floor.
_AT_FLOOR, _NEAR_FLOOR = 3.0, 30.0
# So many iterations in a row in which most points fail end the run.
_MOST_BLOCKED = 8
# An η above this share of the first gradient's length is coarse.
_COARSE = 1e-3
# So is one above this share of the steepest slope, where the cause is noise.
_ROUGH = 0.1
# The last of six digits, as a share of the value.
_USUAL_DIGIT = 1e-5


class StoppingRule:
    """Decides the end. `idle` counts the iterations since the objective or η last fell markedly.

    `has_slope` says that the objective's gradient has stood out of its error.
    """

    def __init__(
        self, sampler: SafeSampler, first: ProvenBound, tol: float | None, paper: bool
    ) -> None:
        self._sampler, self._is_relative, self.tol = sampler, tol is None, float(tol or 0)
        self.best = certify(sampler.problem, first, np.zeros(first.values.size - 1))
        self._record, self._changes = self.best, 0
        self._steepest = 0.0
        self._first_slope, self.has_slope, self._paper = 0.0, False, paper
        self._counts = sampler.problem.remaining(), 0
        self.idle, self._blocked, self._least = 0, 0, 0.0

    def measured(self, bound: ProvenBound, multipliers: Array) -> Certificate:
        """Certify an iterate whose gradients were just measured."""
        slope = math.sqrt(bound.gradients.matrix[0] @ bound.gradients.matrix[0])
        is_clear = slope > 2 * bound.error()[0]
        self.has_slope |= bool(is_clear)
        self._steepest = max(self._steepest, slope - float(bound.error()[0]))
        if self._paper and not self._first_slope:
            # The published steps and differences are sized by η, so they need one above zero.
            self._least = min(slope, 1.0) if is_clear else 1.0
        self._first_slope = self._first_slope or slope
        if self._is_relative:
            self.tol = _RELATIVE_TOL * max(slope, self._least)
        self._count_failures()
        new = certify(self._sampler.problem, bound, multipliers)
        if self.tol < new.eta and (new.eta < 100 * self.tol or self.idle):
            new = improve_multipliers(self._sampler.problem, new)
        self._offer(new)
        # A gain that the constraints' errors could buy is none.
        gain = self._record.bound.values[0] - bound.values[0]
        is_gain = gain > 2 * (new.weights @ bound.value_error) or new.eta < 0.8 * self._record.eta
        self._record, self.idle = (new, 0) if is_gain else (self._record, self.idle + 1)
        return new

    def reached(self, bound: ProvenBound, multipliers: Array) -> Certificate:
        """Certify an iterate with the gradients of an earlier one."""
        return self._offer(certify(self._sampler.problem, bound, multipliers))

    def report(self, counts: bool = True) -> Report:
        sampler, constants = self._sampler, self._sampler.constants
        if constants.changes > self._changes:
            self._changes = constants.changes
            self.best = certify(sampler.problem, self.best.bound, self.best.multipliers)
            self._record, self.idle = self.best, 0
        noise = np.array([constants.noise, 0 * constants.noise]) if constants.noise.any() else None
        extras = {"stationarity": self.best.eta, **sampler.summary(self.best.bound.point)}
        point, multipliers = self.best.bound.point, self.best.multipliers
        slopes = self.best.bound.gradients
        jac = slopes.matrix[0] * sampler.stretch if slopes.widths.all() else None
        return Report(
            point, multipliers, None, noise, extras, counts, chosen=True, objective_gradient=jac
        )

    def report_unproved(self) -> Report:
        """The best point, of which nothing is claimed."""
        report = self.report(counts=False)
        extras = {**(report.extras or {}), "stationarity": math.inf}
        return replace(report, extras=extras, objective_gradient=None)

    def is_met(self, pair: Certificate) -> bool:
        """Whether η is small enough. The paper preset's `tol` is too large for a tiny objective."""
        most = _RELATIVE_TOL * max(self._steepest, self._turn())
        return bool(pair.eta <= self.tol and (pair.eta <= most or not self._is_relative))

    def is_over(self, patience: int) -> bool:
        # While no slope has shown, there is no progress to wait for.
        is_level = self._first_slope > 0 and not (self.has_slope or self._paper)
        if (self.idle < 2 and not is_level) or self._blocked >= _MOST_BLOCKED:
            return self._blocked >= _MOST_BLOCKED
        floor = self._floor()
        return self.idle >= patience or (self.tol < floor and self.best.eta <= _AT_FLOOR * floor)

    def is_coarse(self) -> bool:
        """Whether rounding alone, as of a large constant, has left η far above the tolerance."""
        is_exact = self._is_relative and not self._sampler.constants.noise.any()
        return is_exact and self.best.eta > _COARSE * self._first_slope

    def is_rough(self) -> bool:
        """Whether declared noise has left η so large that much may remain to gain."""
        return bool(self._sampler.constants.noise.any()) and self.best.eta > _ROUGH * self._steepest

    def verdict(self) -> Stop:
        """Why a run has ended that the stopping test did not end."""
        if self.is_met(self.best):
            return Stop(Status.CONVERGED)
        bound = self.best.bound
        reached = f"The point is certified to η = {self.best.eta:.2g}, not to {self.tol:.2g}."
        error = float(self.best.weights @ bound.error())
        is_measured = bound.gradients.widths.all()
        is_at_floor = is_measured and self.best.eta <= _AT_FLOOR * self._floor()
        if self._blocked > (1 if is_measured else 0) and not is_at_floor:
            cause = "Most points beyond it fail: describe that edge with a bound or a constraint."
            return Stop(Status.STALLED, f"{reached} {cause}")
        is_steep = self.best.eta > max(self._steepest / 2, _COARSE * self._turn())
        is_cramped = not self._steepest and error > _NEAR_FLOOR * self._floor()
        if ((is_steep or is_cramped) and not self._is_constant()) or not is_measured:
            cause = "Noise hides the gradients, or the slack leaves no room to measure them."
            return Stop(Status.STALLED, f"{reached} {cause} Start further inside.")
        if self.best.eta <= max(_NEAR_FLOOR * self._floor(), _AT_FLOOR * error):
            if self._is_relative and self.best.eta <= _RELATIVE_TOL * self._first_slope:
                return Stop(Status.CONVERGED)
            advice = "Rounding counts as noise, and a smaller smoothness lowers the floor too."
            return Stop(Status.NOISE_FLOOR, f"{reached} {advice}")
        return Stop(Status.STALLED, reached)

    def _is_constant(self) -> bool:
        """Whether the objective has never changed, and is too small for its digits to hide that."""
        sampler, value = self._sampler, abs(self.best.bound.values[0])
        bend = self._turn() * float(sampler.stretch.max())
        is_exact = sampler.rounding.is_objective_level and not sampler.constants.noise[0]
        return bool(is_exact and _USUAL_DIGIT * value <= _COARSE * bend)

    def _turn(self) -> float:
        """How much the gradient may change over a typical step: a scale where no slope shows."""
        sampler = self._sampler
        return float(sampler.constants.smoothness[0] * sampler.stretch.max(initial=0.0))

    def _count_failures(self) -> None:
        counts = self._sampler.problem.remaining(), self._sampler.failure_count
        spent, failed = self._counts[0] - counts[0], counts[1] - self._counts[1]
        if spent:
            self._blocked = self._blocked + 1 if failed >= max(2, spent / 2) else 0
        self._counts = counts

    def _offer(self, new: Certificate) -> Certificate:
        best = self.best
        if _is_lower(new, best) or (new.eta < best.eta and not _is_lower(best, new)):
            self.best = new
        return new

    def _floor(self) -> float:
        bound, weights = self.best.bound, self.best.weights
        width = best_width(self._sampler, bound, weights)
        errors = bound.constants.smoothness * width / 2 + 2 * bound.value_error / width
        return math.sqrt(bound.point.x.size) * float(weights @ errors)


def _is_lower(one: Certificate, other: Certificate) -> bool:
    """Whether the true objective is lower for certain."""
    a, b = one.bound, other.bound
    return bool(a.values[0] + a.value_error[0] < b.values[0] - b.value_error[0])
