"""Descent by models of what is known already, for as long as they predict the new values."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Report, Steps, evaluate
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.convexify import convexify
from dfo_core._numerics.elastic_qp import elastic_step
from dfo_core._numerics.qp import Polyhedron
from dfo_core._numerics.quadratic_fit import FitWeights, Quadratics, fit_quadratics

P = dict(
    cubic=0.04,
    quartic=8e-4,
    rest=6.4e-6,
    per=8,
    coef=3,
    first=0.5,
    poor=1.0,
    rounds=8,
    grow=2.0,
    shrink=0.5,
    prior=1,
    least=0.0,
    auto=0,
    pool=3,
    rank=2,
)


class Known(NamedTuple):
    xs: Array
    values: Array
    errors: Array
    is_guide: Mask


class InformedDescent:
    def __init__(self, problem, known, barrier):
        self._problem, self._known, self._barrier = problem, known, barrier
        size = problem.start.x.size
        self._count = int(min(P["per"] * (size + 1), P["coef"] * (size + 1) * (size + 2) // 2, 400))
        self._prices = np.zeros(problem.start.c.size)
        self._multipliers = np.zeros(problem.start.c.size)
        self._hessians = np.zeros((1 + problem.start.c.size, size, size))

    def merit(self, values):
        m = values[..., 0] + self._problem.violations(values[..., 1:]) @ self._prices
        return np.where(np.isnan(m), np.inf, m)

    def run(self):
        problem = self._problem
        best = problem.archive.best
        x, y, radius, poor = best.x, best.values, P["first"], 0
        size = x.size
        if not size:
            return False
        self.unit = np.minimum(np.maximum(np.abs(x), 1.0), problem.widths)
        tried = set()
        self.scale = radius
        for it in range(30 * (size + 1)):
            known = self._known(x, P["pool"] * self._count)
            models = self._fit(x, y, known)
            if models is None:
                return False
            step = self._step(x, models, radius)
            if step is None:
                return False
            merits = self.merit(known.values)
            merits[((known.xs < problem.lower) | (known.xs > problem.upper)).any(axis=1)] = np.inf
            k = int(merits.argmin())
            level = float(self.merit(y))
            if merits[k] < level and known.xs[k].tobytes() not in tried:
                x, y = known.xs[k], known.values[k]
                tried.add(x.tobytes())
                continue
            promise = level - float(self.merit(models.at(step)[0]))
            length = np.abs(step / self.unit).max()
            gained = max(abs(problem.start.f - y[0]), 1e-3 * abs(y[0]))
            feasible = (problem.violations(y[1:]) <= problem.tolerances / 10).all()
            if (
                length < problem.tol
                or promise <= 0
                or (feasible and promise < problem.tol * gained)
            ):
                yield from evaluate(x, self._barrier)
                return bool(feasible)
            trial = yield from evaluate(problem.move(x, step), self._barrier)
            ratio = (level - float(self.merit(trial.values))) / promise
            if os.environ.get("DBG"):
                print(
                    it,
                    f"len {length:.1e} rad {radius:.1e} ratio {ratio:.3g} f {trial.f:.8g} v {trial.violation:.1e} prom {promise:.1e}",
                    self._prices.round(2),
                )
            if ratio > 0:
                x, y = trial.x, trial.values
                self.unit = np.maximum(self.unit, np.minimum(np.abs(x), problem.widths))
            if ratio < 0.1:
                poor += 1
                radius = P["shrink"] * length
                if poor > P["poor"] * (size + 1):
                    return False
            elif ratio > 0.7:
                radius = max(radius, P["grow"] * length)
            yield Report(problem.archive.best)
        return False

    def _fit(self, x, y, known):
        size = x.size
        steps, changes = known.xs - x, known.values - y
        lengths = np.linalg.norm(steps / self.unit, axis=1)
        usable = np.flatnonzero((lengths > 1e-12) & np.isfinite(changes).all(axis=1))
        near = usable[np.argsort(lengths[usable])][: self._count]
        if near.size < size:
            return None
        scale = max(
            lengths[near[min(near.size - 1, int(P["rank"] * size) - 1)]],
            P["least"] * lengths[near[-1]],
        )
        weights = FitWeights(
            np.diag(1 / self.unit) / scale, P["cubic"], P["quartic"], P["rest"], 0.0, 5
        )
        prior = Quadratics(y, np.zeros((y.size, size)), self._hessians * P["prior"])
        found = fit_quadratics(steps[near], changes[near], prior, weights)
        if found is None:
            return None
        models = found[0]
        linear = 1 + np.flatnonzero(self._problem.linear)
        models.gradients[linear], models.hessians[linear] = self._problem.linear_jacobian(), 0.0
        self._hessians = models.hessians
        return models

    def _step(self, x, models, radius):
        problem, unit = self._problem, self.unit
        below, above = (
            np.maximum((problem.lower - x) / unit, -radius),
            np.minimum((problem.upper - x) / unit, radius),
        )
        m = Quadratics(
            models.values, models.gradients * unit, models.hessians * np.outer(unit, unit)
        )
        d, best, lam = np.zeros(x.size), None, self._multipliers
        firm = problem.firm(self._barrier)
        steps = []
        for _ in range(P["rounds"]):
            values, slopes = m.at(d)
            least = 1e-6 * np.abs(slopes[0]).max() / radius + 1e-300
            hessian, stiff = convexify(m.lagrangian_hessian(lam), least, slopes[1:][lam != 0])
            region = Polyhedron(
                below - d,
                above - d,
                slopes[1:],
                np.where(problem.is_equality, -values[1:], -np.inf),
                -values[1:],
            )
            found = elastic_step(hessian, slopes[0], region, firm)
            if found is None:
                break
            new = found[1].copy()
            new[lam != 0] += stiff * (slopes[1:][lam != 0] @ found[0])
            d, lam = d + found[0], np.where(problem.is_equality, new, np.maximum(new, 0))
            steps.append((d, lam))
            if np.abs(found[0]).max() < 1e-6 * np.abs(d).max():
                break
        if not steps:
            return None
        lam = steps[-1][1]
        usual = np.linalg.norm(m.gradients[0]) / np.maximum(
            np.linalg.norm(m.gradients[1:], axis=1), 1e-300
        )
        self._prices = np.maximum(
            np.maximum(2 * np.abs(lam), (self._prices + 2 * np.abs(lam)) / 2),
            1e-2 * usual * (usual < 1e100),
        )
        d, self._multipliers = min(steps, key=lambda s: float(self.merit(m.at(s[0])[0])))
        return d * unit
