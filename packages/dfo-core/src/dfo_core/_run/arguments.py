"""The arguments of a call of a solver, checked and read before any evaluation."""

from typing import Any

import numpy as np

from dfo_core._evaluations.goals import Goals
from dfo_core._evaluations.sources import Earlier
from dfo_core._problem.constraints import read_constraints
from dfo_core._problem.derivatives import read_objective
from dfo_core._problem.normal_form import NormalForm
from dfo_core._problem.options import Options, read_settings
from dfo_core._problem.oracle import Oracle
from dfo_core._problem.refusals import (
    refuse_objective_count,
    refuse_second_argument,
    refuse_unsupported,
)
from dfo_core._problem.scipy_options import translate_options
from dfo_core._problem.variables import SearchSpace
from dfo_core._run.callback import read_callback
from dfo_core._run.progress import Observer
from dfo_core._run.reuse import ReuseReader
from dfo_core._stages.grid_steps import GridSteps
from dfo_core._stages.method import Method
from dfo_core._stages.reuse import Reuse
from dfo_core._stages.safety import Safety


class Arguments:
    """What a run is given. `objective` is a key of `OBJECTIVES`.

    A run `goes_on` if its method can begin from any `earlier` rows.
    """

    def __init__(self, method: Method, fun: Any, x0: Any, args: Any, options: Options) -> None:
        progress: object = options.get("progress")
        self._observer = progress if isinstance(progress, Observer) else None
        if self._observer is not None:
            options = {**options, "progress": None}
        self._is_safe, self.goes_on = method._has(Safety), method._has(Reuse)
        self.method, options = method, translate_options(options, method.name, self._is_safe)
        self.options = options
        self.space = space = SearchSpace(x0, options)
        settings = read_settings(options, space.x0.size, method)
        constraints = read_constraints(options.get("constraints"), space.x0.size)
        if method.keeps_linear:
            constraints = [constraint.kept_if_linear() for constraint in constraints]
        refuse_unsupported(method, space, constraints, method._has(GridSteps))
        for stage in method._stages:
            settings = stage._admit(method.name, space, constraints, settings)
        space.warn_if_moved()
        self.settings = settings
        self.constraints = constraints
        self.seed = method.default_seed if settings.seed is None else settings.seed
        self._callback = read_callback(options.get("callback"))
        objective = read_objective(method.name, fun, options, method.derivatives)
        if count := getattr(fun, "_dfo_objective_count", 0):  # of a Command or a Study
            refuse_objective_count(method, count)
        is_sampled = method.typical_sample is not None
        if is_sampled:
            refuse_second_argument(constraints, method.keeps_argument)
        self.oracle = Oracle(objective, args, constraints, settings.catch, is_sampled)
        self._barriers = None if is_sampled else getattr(fun, "_dfo_barriers", None)  # of a Command
        self.objective = "u" if method.keeps_argument else "samples" if is_sampled else "x"
        tolerance = settings.feasibility_tol, settings.is_tolerance_given
        self._goals = Goals(NormalForm([], []), space.region, *tolerance)
        self.earlier = self._read_reuse(fun, options)

    def _read_reuse(self, fun: Any, options: Options) -> Earlier:
        given, size = options.get("reuse"), self.space.x0.size
        if given is None:
            return Earlier()
        if not self.goes_on:
            raise ValueError(
                f"{self.method.name} cannot use earlier evaluations, so it refuses reuse. Give it "
                "their best point as x0, or use dfo_directsearch.log_ds."
            )
        is_paired, journal = self.oracle.objective.paired, options.get("journal")
        reader = ReuseReader(fun, is_paired, self.objective, size, self.constraints, journal)
        with np.errstate(all="ignore"):
            return Earlier(reader.read(given, self._goals), reader.starts)
