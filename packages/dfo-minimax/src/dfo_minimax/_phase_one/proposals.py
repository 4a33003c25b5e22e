"""Lines 11 to 14 of Algorithm 2: model the highest scenarios in `x`, and propose a step."""

from dataclasses import dataclass, field, replace

import numpy as np

from dfo_core.engine import Array, Quadratics, Steps
from dfo_minimax._models.constraint_models import ConstraintModels
from dfo_minimax._models.moving_peak import MovingPeak
from dfo_minimax._models.nearby_points import Indices, NearbyPoints
from dfo_minimax._models.stencil import AlongBoth, AlongX, add_points
from dfo_minimax._phase_one.cauchy_step import safeguarded
from dfo_minimax._phase_one.model_steps import fitted_hessian
from dfo_minimax._phase_one.penalty_step import PenaltyModel, PenaltyStep
from dfo_minimax._phase_one.scenario_models import fit_in_both, fit_in_x, peak_of
from dfo_minimax._phase_one.subproblem import Step, Subproblem
from dfo_minimax._phase_one.trial_point import moved
from dfo_minimax._values.design import Design
from dfo_minimax._values.design_pool import DesignPool
from dfo_minimax._values.working_set import Scenario

# New points of the default's models lie at this share of the radius, and old ones count as near
# up to this many times as far.
STENCIL, _WINDOW = 0.3, 20.0
# The paper's Hessian is fitted to this many points per variable, within this many radii.
_FITTED, _FITTED_WITHIN = 4, 8.0
# Within a smaller radius, a model's curvature may be rounding, and says nothing of a size.
_SHORTEST_MEASURE = 1e-4
# A step is corrected for the constraints on `x` while their models cost it this share of its gain.
_MISJUDGED, _MOST_CORRECTIONS = 0.01, 4


@dataclass(frozen=True, eq=False)
class Proposal:
    """A step. `linear` is its subproblem without curvature. Sound models are fully linear.

    `multipliers` and `slopes` are those of the generators, then of the constraints on `x`.
    """

    step: Step
    linear: Subproblem
    curvature: float
    is_sound: bool
    multipliers: Array
    slopes: Array
    peaks: dict[Scenario, MovingPeak] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The trust region around `design`, and the `generators`: the scenarios modelled in it.

    The models of those that are `moving` follow their peaks.
    """

    pool: DesignPool
    design: Design
    generators: list[Scenario]
    moving: list[Scenario]
    constraints: ConstraintModels
    radius: float
    failing_signs: Array

    def slices(self) -> list[AlongX]:
        outputs, turn = self.design.outputs, self.constraints.turn
        return [AlongX(self.pool, outputs[s.output], s.u, turn) for s in self.generators]

    def values(self) -> Array:
        return np.array([self.design.outputs[s.output].value(s.u) for s in self.generators])

    def limits(self) -> tuple[Array, Array]:
        problem, x, unit = self.pool.problem, self.design.x, self.pool.unit
        below = np.where(self.failing_signs < 0, 0.0, (problem.lower - x) / unit)
        return below, np.where(self.failing_signs > 0, 0.0, (problem.upper - x) / unit)


def linear_proposal(around: Neighbourhood, max_curvature: float) -> Steps[Proposal]:
    """Sections 6.3 and 6.4: interpolate in the trust region, and fit one Hessian."""
    radius, size = around.radius, around.design.x.size
    near_sets = yield from add_points(around.pool, around.slices(), radius, 1.0)
    spans = [nearby.spanning(radius, 1.0) for nearby in near_sets]
    slopes = np.array([nearby.linear(span) for nearby, span in zip(near_sets, spans, strict=True)])
    slopes, values = np.nan_to_num(slopes, posinf=0.0, neginf=0.0), around.values()
    linear = Subproblem(values.max() - values, slopes, np.zeros((size, size)), *around.limits())
    hessian = fitted_hessian(linear, *_common_points(near_sets, linear.gaps, radius))
    curvature = float(np.linalg.norm(hessian))
    subproblem = replace(linear, hessian=hessian) if curvature <= max_curvature else linear
    step = safeguarded(subproblem, subproblem.solve(radius, accuracy=0.01), radius)
    is_sound = all(span.size == size for span in spans)
    return Proposal(step, linear, curvature, is_sound, step.weights, slopes)


def _common_points(
    near_sets: list[NearbyPoints], gaps: Array, radius: float
) -> tuple[Array, Array]:
    """The nearest steps at which every generator has a value, and the change of their maximum."""
    near = near_sets[0].lengths <= _FITTED_WITHIN * radius
    steps, maxima = near_sets[0].steps[near], near_sets[0].changes[near] - gaps[0]
    for nearby, gap in zip(near_sets[1:], gaps[1:], strict=True):
        ours, theirs = (steps[:, None] == nearby.steps).all(axis=2).nonzero()
        steps, maxima = steps[ours], np.maximum(maxima[ours], nearby.changes[theirs] - gap)
    count = _FITTED * steps.shape[1]
    return steps[:count], maxima[:count]


def quadratic_proposal(
    around: Neighbourhood, stencil: float | None, max_curvature: float
) -> Steps[Proposal]:
    """A quadratic model of each generator, and of each constraint on `x`.

    A new scenario's model is made fully linear. With a `stencil`, so are those that matter, on
    that radius.
    """
    pool, generators, radius = around.pool, around.generators, stencil or STENCIL * around.radius
    own = yield from around.constraints.at(around.design)
    near_sets = yield from _nearby_points(around, radius, renews=stencil is not None)
    fitted, peaks = _fit(around, near_sets, radius, max_curvature)
    models = Quadratics(
        np.append(fitted.values, own.values),
        np.vstack([fitted.gradients, own.gradients]),
        np.vstack([fitted.hessians, own.hessians]),
    )
    first = len(around.design.outputs)
    functions = np.array([*(s.output for s in generators), *range(first, first + own.values.size)])
    pool.merit.measure(*_sizes(around, models, functions))
    weights = np.array([scenario.weight for scenario in generators])
    is_objective = functions[: len(generators)] == 0
    weights[np.where(is_objective, fitted.values, -np.inf).argmax()] += 1e-3
    weights[is_objective] /= weights[is_objective].sum()
    guess = np.append(weights, pool.merit.multipliers[first - 1 :])
    penalty = PenaltyModel(models, functions, pool.merit, *around.limits(), around.radius)
    found = yield from _corrected(around, penalty, penalty.steered(guess))
    is_sound = all(
        nearby.spanning(radius, _WINDOW).size == nearby.steps.shape[1]
        for nearby, multiplier in zip(near_sets, found.multipliers, strict=False)
        if multiplier
    )
    curvature = float(np.linalg.norm(np.tensordot(found.multipliers, models.hessians, 1)))
    return Proposal(
        found.step, found.linear, curvature, is_sound, found.multipliers, models.gradients, peaks
    )


def _nearby_points(around: Neighbourhood, radius: float, renews: bool) -> Steps[list[NearbyPoints]]:
    """An output that does not depend on `u` comes last, since the others' points serve it too."""
    pool, generators = around.pool, around.generators
    has_both = pool.equivalent_steps() is None
    slices = [
        AlongBoth(piece) if has_both and scenario in around.moving else piece
        for scenario, piece in zip(generators, around.slices(), strict=True)
    ]
    due = [i for i, s in enumerate(generators) if not s.is_modelled or (renews and s.weight)]
    for varies in (True, False):
        chosen = [slices[i] for i in due if pool.varies[generators[i].output] == varies]
        yield from add_points(pool, chosen, radius, _WINDOW)
    return [piece.nearby() for piece in slices]


def _fit(
    around: Neighbourhood, near_sets: list[NearbyPoints], radius: float, max_curvature: float
) -> tuple[Quadratics, dict[Scenario, MovingPeak]]:
    pool, size, values, peaks = around.pool, around.design.x.size, around.values(), {}
    slopes, hessians = np.empty((values.size, size)), np.empty((values.size, size, size))
    for i, (scenario, nearby) in enumerate(zip(around.generators, near_sets, strict=True)):
        model = (
            fit_in_both(pool, scenario, nearby, radius)
            if nearby.steps.shape[1] > size
            else fit_in_x(pool, scenario, nearby, radius, scenario in around.moving)
        )
        slopes[i], hessians[i], scenario.is_modelled = model.slope, model.hessian, True
        if (peak := peak_of(pool, scenario, model, around.radius)) is not None:
            peaks[scenario] = peak
            values[i] += peak.gain
            slopes[i] += peak.slope
            hessians[i] += peak.hessian
        if np.linalg.norm(hessians[i]) > max_curvature:
            hessians[i], scenario.hessian = 0.0, None
    return Quadratics(values, slopes, hessians), peaks


def _sizes(around: Neighbourhood, models: Quadratics, functions: Indices) -> tuple[Array, Array]:
    """How much each function changes over a unit of `x`, and from the origin to `x`.

    Both are zero for a function that has no model.
    """
    sizes, terms = np.zeros((2, 1 + around.pool.merit.count))
    # A fitted curvature may be far too large, so it only keeps a size from falling with the slope.
    before = np.append(around.pool.merit.objective_size, around.pool.merit.sizes)[functions]
    bends = np.minimum(np.linalg.norm(models.hessians, axis=(1, 2)) / 2, before)
    np.maximum.at(sizes, functions, np.maximum(np.linalg.norm(models.gradients, axis=1), bends))
    np.maximum.at(
        terms, functions, np.abs(models.gradients * around.design.x) @ (1 / around.pool.unit)
    )
    return sizes * (around.radius >= _SHORTEST_MEASURE), terms


def _corrected(
    around: Neighbourhood, penalty: PenaltyModel, found: PenaltyStep
) -> Steps[PenaltyStep]:
    """Shift the models of the constraints on `x` to their true values at the end of the step.

    The decrease that is predicted stays relative to the true merit at its start.
    """
    pool, merit, count = around.pool, around.pool.merit, around.design.c.size
    models, first = penalty.models, merit.robust_count

    def cost(c: Array) -> float:
        return float(merit.prices[first:] @ merit.excess(np.append(np.zeros(first), c))[first:])

    for _ in range(_MOST_CORRECTIONS if count and found.step.d.any() else 0):
        trial = pool.design(moved(pool, around.design.x, found.step.d))
        yield from pool.read_constraints([trial])
        expected = penalty.models.at(found.step.d)[0][-count:]
        errors = np.nan_to_num(trial.c - expected)
        if (
            not trial.is_barred
            and cost(trial.c) - cost(expected) <= _MISJUDGED * found.step.decrease
        ):
            break
        # A correction leaves a smaller error of its own, so it overshoots a kept constraint.
        is_broken = merit.is_kept[first:] & (trial.c > 0)
        errors = np.where(is_broken, 1.5 * np.maximum(errors, trial.c), errors)
        values = penalty.models.values + np.append(np.zeros(len(around.generators)), errors)
        penalty = replace(penalty, models=replace(models, values=values))
        again = penalty.solve(found.multipliers)
        decrease = again.step.decrease - cost(values[-count:]) + cost(around.design.c)
        if not decrease > _MISJUDGED * found.step.decrease:
            break
        found = replace(again, step=replace(again.step, decrease=decrease), linear=found.linear)
    return found
