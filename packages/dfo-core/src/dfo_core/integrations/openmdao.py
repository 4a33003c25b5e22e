"""A driver for OpenMDAO."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from openmdao.core.analysis_error import AnalysisError
from openmdao.core.driver import Driver, RecordingDebugging

from dfo_core._numerics.arrays import Array
from dfo_core._problem.outputs import EvaluationFailed, Outputs
from dfo_core._results.result import Result

__all__ = ["DfoDriver"]

_FROM_THE_MODEL = ("x0", "bounds", "constraints", "jac", "args")
_GROUPING = "group_by_pre_opt_post"
_EDGES = (("lower", -math.inf), ("upper", math.inf), ("equals", math.nan))
# Many models write no limit so.
_NO_LIMIT = 1e30


class DfoDriver(Driver):  # type: ignore[misc]
    """Optimises an OpenMDAO problem with a solver of dfo's, and leaves the model at the best point.

    An `AnalysisError` marks a failed point. Recorders get each run of the model.

    Parameters
    ----------
    solver
        Such as `log_ds`; or `pareto_front`, for several objectives.
    **keywords
        The solver's. They refer to the scaled design variables, end to end.

    Attributes
    ----------
    dfo_result
        The solver's `Result`, in scaled units; `None` before the first run.
    """

    def __init__(self, solver: Callable[..., Result], **keywords: Any) -> None:
        if not callable(solver):
            raise TypeError(f"solver must be a function such as log_ds, not {solver!r}")
        for key in keywords.keys() & _FROM_THE_MODEL:
            raise TypeError(f"DfoDriver takes no {key}, since the model has that")
        if keywords.get("workers") not in (None, 1):
            raise TypeError("DfoDriver takes no workers, since it has one model")
        super().__init__()
        self._solver, self._keywords = solver, keywords
        self.dfo_result: Result | None = None
        self._at: Array = np.empty(0)
        kinds = ("inequality", "equality", "two_sided", "linear")
        for key in ("optimization", "multiple_objectives", *(f"{k}_constraints" for k in kinds)):
            self.supports[key] = True
        for key in ("gradients", "integer_design_vars", "distributed_design_vars"):
            self.supports[key] = False

    def run(self) -> bool:
        """Optimise. As OpenMDAO expects, it returns whether that has failed."""
        self.result.reset()
        self.iter_count, self._at, self.dfo_result = 0, np.empty(0), None
        self._check_for_missing_objective()
        starts = self.get_design_var_values()
        bounds = np.column_stack(self._limits("design_var", starts)[:2])
        try:
            self.dfo_result = self._solver(
                self._evaluate, _joined(starts), bounds=bounds, **self._keywords
            )
        except BaseException as error:
            self.dfo_result = getattr(error, "dfo_result", None)
            raise
        # Of a front, the end that is best in the first objective.
        for x in np.atleast_2d(self.dfo_result.x)[:1]:
            if np.isfinite(self.dfo_result.fun).all() and not np.array_equal(x, self._at):
                self._evaluate(x)
        return not self.dfo_result.success

    def _run(self) -> Any:
        """Run all of the model each time. OpenMDAO would spare the parts that have no partials."""
        options = self._problem().options
        before, options[_GROUPING] = options[_GROUPING], False
        try:
            return super()._run()
        finally:
            options[_GROUPING] = before

    def _get_name(self) -> str:
        return "DfoDriver"

    def _evaluate(self, x: Array) -> Outputs:
        vector, self._at = self._vectors["design_var"], x.copy()
        vector.set_data(x, driver_scaling=True)
        self.autoscaler.apply_design_var_unscaling(vector)
        for name, meta in self._designvars.items():
            # Unscaling may round a value beyond its bound.
            value = np.clip(vector[name], *(_or(meta[key], edge) for key, edge in _EDGES[:2]))
            self._set_design_var(name, value, units=meta.get("units"))
        failure = None
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            try:
                self._run_solve_nonlinear()
            except AnalysisError as error:
                self._problem().model._clear_iprint()
                failure = EvaluationFailed(str(error))
        if failure is not None:
            raise failure
        lower, upper, equals = self._limits("constraint", values := self.get_constraint_values())
        c, is_free = _joined(values), np.isnan(equals)
        below, above = (np.isfinite(side) & is_free for side in (lower, upper))
        ineq = np.append(c[above] - upper[above], lower[below] - c[below])
        return Outputs(_joined(self.get_objective_values()), ineq, (c - equals)[~is_free])

    def _limits(self, kind: str, values: Mapping[str, Any]) -> list[Array]:
        """The scaled lower, upper and exact limits of each entry of the `values`."""
        scaled, parts = self.autoscaler.get_bounds_scaling(kind), [np.empty((3, 0))]
        for name, value in values.items():
            meta = (self._cons if kind == "constraint" else self._designvars)[name]
            limits = np.full((3, np.size(value)), np.nan)
            for row, (key, _) in zip(limits, _EDGES, strict=True):
                if (limit := getattr(scaled[name], key)) is not None:
                    row[:] = np.where(np.isnan(_or(meta[key], math.nan)), np.nan, limit).ravel()
            # A negative factor makes the lower limit the upper.
            is_turned = np.ravel(_or(meta["total_scaler"], 1.0)) < 0
            parts.append(np.where(is_turned, limits[[1, 0, 2]], limits))
        rows = zip(np.hstack(parts), _EDGES, strict=True)
        return [np.where(np.isnan(row), edge, row) for row, (_, edge) in rows]


def _or(limit: Any, edge: float) -> Array:
    return np.asarray(edge if limit is None else np.where(np.abs(limit) < _NO_LIMIT, limit, edge))


def _joined(values: Mapping[str, Any]) -> Array:
    return np.concatenate([np.empty(0), *map(np.ravel, values.values())])
