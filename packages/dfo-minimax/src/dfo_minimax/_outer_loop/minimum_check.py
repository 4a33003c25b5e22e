"""Checks by probes, without any model, the design at which the descent has come to rest.

The descent's own test looks a fixed share of a unit around `x`. In too small a unit nothing
changes there, and beside one that is far too large the other variables are lost in the error of
the models. Nor can it tell a minimum from a saddle.
"""

import math

import numpy as np
from scipy.linalg import null_space

from dfo_core.engine import Array, Steps
from dfo_minimax._models.stencil import resolution
from dfo_minimax._phase_one.descent import Descent
from dfo_minimax._phase_one.trust_region import LEAST_RADIUS
from dfo_minimax._values.axis_changes import axis_changes, largest
from dfo_minimax._values.design import Design
from dfo_minimax._values.design_pool import DesignPool
from dfo_minimax._values.scales import ValueScale

# In a fit unit, a probe changes the values by between these shares of their typical size.
_FAINTEST, _STRONGEST = 1e-6, 1e2
# A change is clear at this multiple of rounding or of the tolerance; a gain counts at the second.
_CLEAR, _GAIN = 1e3, 10.0
# A unit changes by at most this factor at a time, so many times.
_FASTEST, _MOST_ROUNDS = 60.0, 8
# The check is repeated so many times for units that have changed by more than that factor.
_MOST_REPEATS = 4
# A variable is taken to have no effect if a probe this many times as long shows none.
_UNUSED = 1e7
# A unit is at least this many times the shortest step that is more than rounding.
_FINEST = 1e6
_FALLEN = 0.05


class MinimumCheck:
    """The paper preset sets `first_changes`: those over a unit of each variable at the start."""

    def __init__(self, pool: DesignPool, scale: ValueScale) -> None:
        self._pool, self._scale = pool, scale
        self._checked_at, self.first_changes = math.inf, np.empty(0)
        self._is_unused, self._falls = np.zeros(pool.unit.size, bool), 0
        self._was_feasible, self._repeats = True, 0

    def is_due(self, design: Design) -> bool:
        """Not again without a gain, nor in the paper preset if its start showed fit units."""
        scale, value = self._scale, self._value(design)
        if self._pool.merit.is_feasible(design) and not self._was_feasible:
            return True
        if scale.per_unit is None:
            return self._checked_at - value > _GAIN * scale.negligible(value)
        return self._has_unfit_start(value)

    def _value(self, design: Design) -> float:
        """The merit at the usual prices. An infeasible run has raised them beyond all measure."""
        merit = self._pool.merit
        return design.worst + float(merit.usual_prices @ merit.violations(design))

    def _has_unfit_start(self, value: float) -> bool:
        low, high = self._band(self._scale.variation(value), value)
        seen = LEAST_RADIUS * self.first_changes
        return not ((low <= seen) & (seen <= high)).all()

    def refit(self, design: Design, us: list[Array]) -> Steps[bool]:
        """Fit the units and the tolerance to `design`. Returns whether they were unfit."""
        pool, scale, value = self._pool, self._scale, self._value(design)
        negligible = scale.negligible(value)
        self._checked_at, scale.per_unit = value, None
        self._was_feasible = pool.merit.is_feasible(design)
        changes = yield from axis_changes(pool, design, us, LEAST_RADIUS * pool.unit)
        scale.nearby = largest(changes) or scale.nearby
        factors = yield from self._factors(design, us, changes)
        # After a far start, a variable may have fallen far below its unit.
        shares = np.maximum(np.abs(design.x) / pool.unit, 1 / _FASTEST)
        has_fallen = (
            (shares < _FALLEN) & (largest(changes) > _FALLEN * abs(value)) & (self._falls < 2)
        )
        self._falls += bool(has_fallen.any())
        factors = np.where(has_fallen, np.minimum(factors, shares), factors)
        pool.unit = pool.unit * factors
        # One round may not have brought a unit all the way.
        if np.abs(np.log(factors)).max() > math.log(_FASTEST) and self._repeats < _MOST_REPEATS:
            self._checked_at, self._repeats = math.inf, self._repeats + 1
        return bool((factors != 1).any() or _CLEAR * scale.negligible(value) < negligible)

    def lower_neighbour(self, design: Design, us: list[Array]) -> Steps[Design | None]:
        """A probe at which the merit, over all of `us`, is lower than at `design`."""
        pool, signs = self._pool, self._pool.problem.roomier_sides(design.x)
        # A product of variables that are zero changes only if they all move.
        joint = signs * (self._is_unused if self._is_unused.sum() > 1 else 1.0)
        crossed = np.where(np.cumsum(joint != 0) == 1, -joint, joint)
        steps = LEAST_RADIUS * pool.unit * np.vstack([np.diag(signs), joint, crossed])
        probes = [pool.design(design.x + step) for step in (*steps, *-steps)]
        merit = pool.merit
        level = merit(design) - _GAIN * self._scale.negligible(merit(design))
        for u in us:
            probes = [p for p in probes if merit(p) < level and not p.failed]
            yield from pool.evaluate([(probe, u) for probe in probes])
        probes = [probe for probe in probes if merit(probe) < level and not probe.failed]
        return min(probes, key=merit, default=None)

    def lower_along_limits(self, descent: Descent, us: list[Array]) -> Steps[Design | None]:
        """A probe along the active constraints at which the Lagrangian is lower.

        A straight probe leaves a curved constraint, so its merit would hide a saddle there.
        """
        pool, design, proposal = self._pool, descent.design, descent.proposal
        if proposal is None or not pool.merit.multipliers.any():
            return None
        multipliers, modelled, x = proposal.multipliers, descent.modelled, design.x
        is_objective = np.append([not s.output for s in modelled], np.zeros(design.c.size, bool))
        tied = proposal.slopes[is_objective & (multipliers != 0)]
        is_fixed = (x <= pool.problem.lower) | (x >= pool.problem.upper)
        normals = np.vstack(
            [
                proposal.slopes[~is_objective & (multipliers != 0)],
                tied[1:] - tied[0],
                np.eye(x.size)[is_fixed],
            ]
        )
        normals /= np.fmax(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        tangents = null_space(normals, _FAINTEST).T
        tangents = np.vstack([tangents, *[tangents.sum(axis=0)] * (len(tangents) > 1)])
        tangents *= np.where(tangents @ (multipliers @ proposal.slopes) > 0, -1.0, 1.0)[:, None]
        probes = [pool.design(x + LEAST_RADIUS * pool.unit * step) for step in tangents]
        yield from pool.evaluate([(probe, u) for probe in probes for u in us])

        def lagrangian(at: Design) -> float:
            values = [
                at.outputs[s.output].value(s.u)
                if pool.varies[s.output]
                else at.outputs[s.output].worst
                for s in modelled
            ]
            return float(multipliers[multipliers != 0] @ np.append(values, at.c)[multipliers != 0])

        level = lagrangian(design) - _CLEAR * self._scale.negligible(pool.merit(design))
        lower = [probe for probe in probes if not probe.failed and lagrangian(probe) < level]
        return min(lower, key=lagrangian, default=None)

    def _band(self, typical: float, value: float) -> tuple[float, float]:
        low = max(_FAINTEST * typical, _CLEAR * self._scale.rounding(value))
        return low, _STRONGEST * max(typical, low)

    def _factors(self, design: Design, us: list[Array], changes: Array) -> Steps[Array]:
        """Lengthen or shorten each probe until its change is within the band, or has crossed it."""
        pool, value, unit = self._pool, self._value(design), self._pool.unit
        low, high = self._band(self._scale.typical(value), value)
        aim = math.sqrt(low / high) * high if high else 0.0
        factors, most = np.ones(unit.size), pool.problem.widths / unit
        least = _FINEST * np.array([*map(resolution, design.x[:, None], unit[:, None])])
        grows, shrinks = changes <= low, (changes > high) & (high > 0)
        had_failed = changes == math.inf
        for _ in range(_MOST_ROUNDS):
            grows &= (
                (changes <= low) & (2 * factors <= most) & ((changes > 0) | (factors < _UNUSED))
            )
            shrinks &= (changes > high) & (factors >= 2 * least)
            if not (which := grows | shrinks).any():
                break
            # The change goes at most with the square of the step, if the function is smooth.
            growth = np.clip(
                np.nan_to_num(np.sqrt(aim / changes), nan=_FASTEST), 1 / _FASTEST, _FASTEST
            )
            factors[which] = np.clip(factors * growth, least, most)[which]
            lengths = which * LEAST_RADIUS * (unit * factors)
            changes[which] = (yield from axis_changes(pool, design, us, lengths))[which]
        self._is_unused = changes == 0
        # Probes that failed, or never showed a change, give no unit.
        is_blind = (changes == math.inf) | (had_failed & (changes <= low))
        return np.where(is_blind | (self._is_unused & (factors > 1)), 1.0, factors)
