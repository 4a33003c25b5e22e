"""First derivatives, from the user where they are given and from differences elsewhere."""

import numpy as np

from dfo_core.engine import (
    Array,
    LinearModel,
    Mask,
    Point,
    Problem,
    Steps,
    VariableScales,
    central_differences,
    forward_differences,
    given_derivatives,
    with_residual_slopes,
)

_EPSILON = 2.0**-52
# About the square root of the rounding error, relative to a variable's unit.
_CLEAN_STEP = 3e-8
_LONGEST_STEP = 0.2
# An output is taken to bend by at least this share of its slope over one unit.
_LEAST_BEND = 0.1
# A step is so short that an output's second difference is at most this many times its noise.
_MOST_BEND = 100.0


class Differentiator:
    """Gets slopes. `noise` is as `Report.noise`; `curvatures` are measured second derivatives."""

    def __init__(self, problem: Problem, scales: VariableScales, objective: bool = True) -> None:
        self._problem, self._scales, self._first_row = problem, scales, 0 if objective else 1
        self.noise = np.zeros((2, 1 + problem.start.c.size))
        self.is_central = self.uses_differences = self.is_noisy = False
        self.curvatures: Array | None = None
        self._last: LinearModel | None = None
        self._given: tuple[Point, Array] | None = None
        self._blank = np.full((1 + problem.start.c.size, problem.start.x.size), np.nan)
        self._blank[1:][problem.linear] = problem.linear_jacobian()

    def set_noise(self, noise: Array) -> None:
        self.noise, self.is_noisy = noise, bool(noise.any())
        self._last = self.curvatures = None

    def go_central(self) -> bool:
        """Change from forward to central differences, and say whether that is a change."""
        changes = self.uses_differences and not self.is_central
        self.is_central |= changes
        return changes

    def given(self, point: Point) -> Steps[Array]:
        if not self._problem.has_derivatives:
            return self._blank
        if self._given is None or self._given[0] is not point:
            self._given = point, (yield from given_derivatives(point))
        return self._given[1]

    def at(self, point: Point, multipliers: Array) -> Steps[LinearModel]:
        slopes = yield from self.given(point)
        missing, steps = np.isnan(slopes), np.zeros(point.x.size)
        errors = np.outer(self.noise[1], self._problem.rates(point.x)) if self.is_noisy else None
        given = self._problem.residual_slopes
        jacobian = given(point) if given and point.residuals is not None else None
        self.uses_differences = bool(missing[self._first_row :].any())
        if self.uses_differences:
            steps = self._steps(point, missing.sum(axis=1) > 0, multipliers)
            kind = central_differences if self.is_central else forward_differences
            (found, second), measured = yield from with_residual_slopes(
                point, kind(self._problem, point, steps)
            )
            self.curvatures = np.nan_to_num(second) if self.is_central else self.curvatures
            if jacobian is None and measured is not None and point.residuals is not None:
                # Its error falls with the residuals, unlike that of the objective's differences.
                jacobian, found[0] = measured, 2 * point.residuals @ measured
            slopes = np.where(missing, found, slopes)
            if errors is not None:
                spread = np.outer(self.noise[0], (1 if self.is_central else 2) / steps)
                errors = np.where(missing, spread, errors)
        known = np.isfinite(slopes)
        complete = bool(known[self._first_row :].all())
        if not known.all():
            slopes = np.where(known, slopes, 0.0 if self._last is None else self._last.slopes)
        margins = self._margins(point, slopes, steps)
        self._last = LinearModel(
            self._problem, self._scales, point, slopes, margins, complete, errors, jacobian
        )
        return self._last

    def hidden_by_noise(self, model: LinearModel, multipliers: Array) -> Mask:
        """The variables whose curvature over their whole size is lost in the noise."""
        if self.curvatures is None:
            return np.zeros(model.point.x.size, bool)
        weights, sizes = np.append(1.0, np.abs(multipliers)), self._scales.sizes(model.point.x)
        noise, step = weights @ self.noise[0], _LONGEST_STEP * sizes
        hidden_by_noise: Mask = weights @ np.abs(self.curvatures) * step**2 < 10 * noise
        # Beyond 1 in the user's units, only a variable whose slope is lost too may grow.
        is_small = sizes * self._problem.scale < 0.5
        hidden_by_noise &= is_small | (weights @ np.abs(model.slopes) * step < 10 * noise)
        return hidden_by_noise

    def _margins(self, point: Point, slopes: Array, steps: Array) -> Array:
        """Room inside a kept constraint, for rounding and for the next difference points."""
        kept = self._problem.keep_feasible
        if not kept.any():
            return np.zeros(kept.size)
        units = self._scales.units(point.x)
        room = np.clip(steps, 1e-12 * units, _CLEAN_STEP * units)
        margins: Array = kept * (1.5 * np.abs(slopes[1:] * room).max(axis=1) + self.noise[0, 1:])
        return margins

    def _steps(self, point: Point, needed: Mask, multipliers: Array) -> Array:
        """Each variable's step balances the noise against the curvature of what matters now."""
        units = self._scales.units(point.x)
        if not self.is_central and not self.noise[0].any():
            return self._scales.difference_steps(point)
        values = np.abs(np.append(point.f, point.c))
        noise = self.noise[0] + _EPSILON * values
        if self._last is None:
            sizes = np.maximum(values, 1.0)
        else:
            sizes = np.abs(self._last.slopes * units).max(axis=1)
        curvatures = np.abs(0.0 * units if self.curvatures is None else self.curvatures * units**2)
        sizes = np.maximum(np.maximum(sizes, 10 * noise), curvatures.max(axis=-1))
        curvatures = np.maximum(
            curvatures, (1.0 if self.curvatures is None else _LEAST_BEND) * sizes[:, None]
        )
        active = (multipliers != 0) | (self._problem.violations(point.c) > 0)
        weights = np.where(needed & np.append(True, active) & (sizes > 0), 1 / sizes, 0.0)
        ratio = np.fmax(weights @ noise / (weights @ curvatures), _EPSILON)
        shares = np.minimum(
            np.cbrt(3 * ratio) if self.is_central else 2 * np.sqrt(ratio), _LONGEST_STEP
        )
        if self.curvatures is not None:
            # An output that bends sharply probably has large higher terms too.
            room = _MOST_BEND * noise[:, None] / np.abs(self.curvatures * units**2)
            least = np.fmin.reduce(room[(weights > 0) & (self.noise[0] > 0)], initial=np.inf)
            shares = np.fmin(shares, np.sqrt(least))
        # A variable that its bounds keep away from zero may well be singular there.
        problem = self._problem
        own = np.where((problem.lower > 0) | (problem.upper < 0), np.abs(point.x), np.inf)
        steps: Array = np.minimum(
            units * shares, np.maximum(_LONGEST_STEP * own, 0.01 * units * shares)
        )
        return np.maximum(steps, problem.finest_step * units)
