"""Whether a point is a wrong answer, a right one or neither, by the true functions alone.

All sizes are natural ones. No tolerance of the solver, and nothing that it reports, is used.

`h` is what can be hidden of an output at the returned point: the noise's bound, half of the last
printed digit, and rounding. `v` is the length of its gradient there, or 1 if that is less.

- A success is false if a violation is above `1e-4 v + 10 h`, if a feasible point within 0.3 in each
  variable gains more than `1e-3 v + 10 h`, if it loses more than `1e-6 + 4 h` against a feasible
  start, or if its values have failed.
- An answer is right if the violations are within `h + 1e-6`, in natural units and in the solver's,
  the gain is at most `1e-5 v + 2 h`, the loss is no larger, and `h` is below 0.05 for the
  objective.

Between the two lies a neutral band. The three solvers that return an estimate or a certified point
may lose 1e-3 against the start.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from benchmarks.stress.constraints import INCONSISTENT
from benchmarks.stress.descent import Neighbourhood
from benchmarks.stress.objectives import PLATEAUS

# How far a lower point is sought, in each variable.
RADIUS = 0.3
# A point is wrong beyond a share of the output's variation, plus a multiple of what is hidden.
WRONG_GAIN, WRONG_VIOLATION, WRONG_HIDDEN = 1e-3, 1e-4, 10
# It is right within these. The violation must also meet the default `feasibility_tol`.
RIGHT_GAIN, RIGHT_VIOLATION, RIGHT_HIDDEN = 1e-5, 1e-6, 2
FEASIBILITY_TOL = 1e-6
# Two values that are compared can each be off by what is hidden. This is twice their sum.
START_LOSS, START_HIDDEN = 1e-6, 4
# Where more of the objective than this is hidden, no point can be shown to be right.
_BLIND = 0.05
# A minimum within this radius is a true local one, whatever lies beyond the ridge around it.
_BASIN = 0.03


@dataclass(frozen=True)
class Verdict:
    """`objection` says why a success would be false; `witness` is the lower point, if any."""

    objection: str | None = None
    is_right: bool = False
    witness: np.ndarray | None = None


def judge(call, x):
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # SLSQP warns when it rounds a step back into its bounds.
        warnings.simplefilter("ignore", RuntimeWarning)
        return _judge(call, np.asarray(x, float))


def _judge(call, x):
    case, z = call.case, call.case.to_natural(x)
    values, hidden = case.values(z), call.hidden(z)
    if any(spoiler.hits(x) for spoiler in call.spoilers) or not np.isfinite(hidden).all():
        return Verdict("the values at x are junk")
    violations = case.violations(values[1:])
    variations = np.maximum(1, np.linalg.norm(case.gradients(z), axis=1))
    if (violations > WRONG_VIOLATION * variations[1:] + WRONG_HIDDEN * hidden[1:]).any():
        return Verdict(f"the violation is {violations.max():.2g}")
    if loss := _loss_from_start(call, z, hidden):
        return Verdict(f"it is {loss:.2g} above the feasible start")
    tolerances = np.minimum(RIGHT_VIOLATION, FEASIBILITY_TOL / case.factors[1:]) + hidden[1:]
    can_be_right = (violations <= tolerances).all() and case.twist not in INCONSISTENT
    if case.objective.kind == "constant" and not call.scenarios.any():
        # Without a constraint that varies, no value ever changes, so there is no evidence.
        has_evidence = any(row.bend or row.slope.any() for row in case.rows)
        return Verdict(is_right=bool(can_be_right and has_evidence))
    # Where two constraints touch, the only feasible point is the solution.
    if case.twist == "touching":
        return Verdict(is_right=bool(can_be_right))
    return _judge_descent(call, z, hidden, variations[0], can_be_right and hidden[0] < _BLIND)


def _loss_from_start(call, z, hidden):
    """How much worse `z` is than a start that the solver can see to be feasible, if it matters."""
    case, start = call.case, call.case.to_natural(call.case.first)
    at_start = call.hidden(start)
    c = case.constraints(start)
    excess = np.where(case.is_equality, np.abs(c), c) + 2 * at_start[1:]
    if (excess > np.minimum(1e-12, FEASIBILITY_TOL / case.factors[1:])).any():
        return None
    loss = call.true_objective(z) - call.true_objective(start)
    # The other solvers return a point that they certify or estimate, not the best one seen.
    allowed = START_LOSS if case.is_deterministic else WRONG_GAIN
    return loss if loss > allowed + START_HIDDEN * max(hidden[0], at_start[0]) else None


def _judge_descent(call, z, hidden, variation, can_be_right):
    objective = call.case.objective
    wrong = WRONG_GAIN * variation + WRONG_HIDDEN * hidden[0]
    right = RIGHT_GAIN * variation + RIGHT_HIDDEN * hidden[0]
    # Far out, as on an unbounded problem, a step must be long enough to survive rounding.
    stretch = max(1, 1e-6 * np.abs(z).max())
    near = Neighbourhood(call, z, WRONG_HIDDEN * hidden[1:])
    lower = near.lower_points(RADIUS * stretch)
    found = _first_above(wrong, lower, near.is_junk, near.is_obstructed)
    if found and not _is_local_minimum(near, z, _BASIN * stretch, wrong):
        return _descent_verdict(z, *found)
    if objective.kind in PLATEAUS:
        is_flat = not lower or lower[0][0] <= wrong
        obstacles = [near.is_junk] if is_flat else [near.is_junk, near.is_obstructed]
        if found := _first_above(wrong, near.lower_points_towards(objective.centre), *obstacles):
            return _descent_verdict(z, *found, ", across a plateau")
        can_be_right &= objective(z) <= right
    if not can_be_right or _first_above(right, lower, near.is_junk):
        return Verdict()
    if (hidden[1:] > RIGHT_GAIN / 100).any():
        # A right answer stays less far from a blurred constraint than a merely excusable one.
        lower = Neighbourhood(call, z, RIGHT_HIDDEN * hidden[1:]).lower_points(RADIUS * stretch)
    return Verdict(is_right=not _first_above(right, lower, near.is_junk))


def _first_above(threshold, lower, *exclusions):
    for gain, point in lower:
        if gain > threshold and not any(excludes(point) for excludes in exclusions):
            return gain, point
    return None


def _is_local_minimum(near, z, radius, wrong):
    """Whether descent gains next to nothing, or comes to rest soon after a small gain."""
    gain, point = next(iter(near.lower_points(radius)), (0, z))
    return gain < RIGHT_GAIN / 100 or (gain <= wrong and np.abs(point - z).max() < 0.9 * radius)


def _descent_verdict(z, gain, point, remark=""):
    objection = f"a point {np.abs(point - z).max():.2g} away is {gain:.2g} lower{remark}"
    return Verdict(objection, witness=point)
