"""Lines 11 to 14 of Algorithm 2: model the highest scenarios in `x`, and propose a step."""

from dataclasses import dataclass, replace

import numpy as np

from dfo_core.engine import Array, Steps
from dfo_minimax._models.nearby_points import NearbyPoints
from dfo_minimax._models.stencil import AlongX, add_points
from dfo_minimax._phase_one.cauchy_step import safeguarded
from dfo_minimax._phase_one.model_steps import QuadraticMaximum, fitted_hessian
from dfo_minimax._phase_one.subproblem import Step, Subproblem
from dfo_minimax._values.design import Design
from dfo_minimax._values.value_table import ValueTable
from dfo_minimax._values.working_set import Scenario

# New points of the default's models lie at this share of the radius, and old ones count as near
# up to this many times as far.
STENCIL, _WINDOW = 0.3, 8.0
# The paper's Hessian is fitted to this many points per variable, within this many radii.
_FITTED, _FITTED_WITHIN = 4, 8.0


@dataclass(frozen=True, eq=False)
class Proposal:
    """A step. `linear` is its subproblem without curvature. Sound models are fully linear."""

    step: Step
    linear: Subproblem
    curvature: float
    is_sound: bool


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The trust region around `design`, and the `generators`: the scenarios modelled in it."""

    table: ValueTable
    design: Design
    generators: list[Scenario]
    radius: float
    failing_signs: Array

    def slices(self) -> list[AlongX]:
        return [AlongX(self.table, self.design, scenario.u) for scenario in self.generators]

    def subproblem(self, slopes: Array) -> Subproblem:
        problem, x, unit = self.table.problem, self.design.x, self.table.unit
        values = np.array([self.design.value(scenario.u) for scenario in self.generators])
        flat = np.zeros((x.size, x.size))
        below = np.where(self.failing_signs < 0, 0.0, (problem.lower - x) / unit)
        above = np.where(self.failing_signs > 0, 0.0, (problem.upper - x) / unit)
        return Subproblem(values.max() - values, slopes, flat, below, above)


def linear_proposal(around: Neighbourhood, max_curvature: float) -> Steps[Proposal]:
    """Sections 6.3 and 6.4: interpolate in the trust region, and fit one Hessian."""
    radius, size = around.radius, around.design.x.size
    near_sets = yield from add_points(around.table, around.slices(), radius, 1.0)
    spans = [nearby.spanning(radius, 1.0) for nearby in near_sets]
    slopes = np.array([nearby.linear(span) for nearby, span in zip(near_sets, spans, strict=True)])
    linear = around.subproblem(np.nan_to_num(slopes, posinf=0.0, neginf=0.0))
    hessian = fitted_hessian(linear, *_common_points(near_sets, linear.gaps, radius))
    curvature = float(np.linalg.norm(hessian))
    subproblem = replace(linear, hessian=hessian) if curvature <= max_curvature else linear
    step = safeguarded(subproblem, subproblem.solve(radius, accuracy=0.01), radius)
    return Proposal(step, linear, curvature, all(span.size == size for span in spans))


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
    around: Neighbourhood, stencil: float | None, extra: tuple[Array, Array], max_curvature: float
) -> Steps[Proposal]:
    """A quadratic model of each generator, plus the `extra` gradient and Hessian.

    A new scenario's model is made fully linear. With a `stencil`, so are those that matter, on
    that radius.
    """
    generators, size = around.generators, around.design.x.size
    radius = stencil or STENCIL * around.radius
    values = np.array([around.design.value(scenario.u) for scenario in generators])
    weights = np.array([scenario.weight for scenario in generators])
    weights[values.argmax()] += 1e-3
    weights /= weights.sum()
    slices = around.slices()
    chosen = [i for i, s in enumerate(generators) if not s.is_modelled or (stencil and weights[i])]
    poised = yield from add_points(around.table, [slices[i] for i in chosen], radius, _WINDOW)
    near_sets = dict(zip(chosen, poised, strict=True))
    slopes, hessians = np.empty((len(generators), size)), np.empty((len(generators), size, size))
    for i, scenario in enumerate(generators):
        nearby = near_sets[i] = near_sets.get(i) or slices[i].nearby()
        model = nearby.quadratic(scenario.hessian, radius)
        scenario.hessian = model.hessians[0] * (np.linalg.norm(model.hessians[0]) <= max_curvature)
        slopes[i], hessians[i], scenario.is_modelled = model.gradients[0], scenario.hessian, True
    linear = around.subproblem(slopes + extra[0])
    step = QuadraticMaximum(linear, hessians + extra[1]).minimise(weights, around.radius)
    active = np.flatnonzero(step.weights).tolist()
    is_sound = all(near_sets[i].spanning(radius, _WINDOW).size == size for i in active)
    curvature = float(np.linalg.norm(np.tensordot(step.weights, hessians, 1)))
    return Proposal(step, linear, curvature, is_sound)
