"""A sampler for Optuna."""

import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from dfo_core._numerics.arrays import Array
from dfo_core._problem.outputs import EvaluationFailed, Outputs
from dfo_core._results.result import Result
from dfo_core._run.ask_tell import AskTell
from dfo_core._run.trials import Trial
from dfo_core.integrations._optuna_space import Space

__all__ = ["DfoSampler"]

_FROM_THE_STUDY = (
    *("x0", "args", "bounds", "constraints", "integrality", "granularity", "choices"),
    *("categorical", "log_scale", "journal", "reuse", "workers"),
)
_FINISHED = (TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)


class DfoSampler(BaseSampler):
    """Lets a solver of dfo's choose the trials of a study. It stops the study when the solver ends.

    The solver varies the parameters that all completed trials share. It begins at the best of the
    earlier trials, and reuses them. A failed or pruned trial is a failed point. The first trial is
    random, and so, with a warning, is any parameter that only some trials have.

    Parameters
    ----------
    solver
        Such as `log_ds`; or `pareto_front`, for several objectives.
    constraints_func
        Gives the values of a finished trial that must be `<= 0`. Those of `Trial.set_constraint`
        count without it.
    **keywords
        The solver's, such as `maxfev` or `seed`.
    """

    def __init__(
        self,
        solver: Callable[..., Result],
        *,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
        **keywords: Any,
    ) -> None:
        if not callable(solver):
            raise TypeError(f"solver must be a function such as log_ds, not {solver!r}")
        for key in keywords.keys() & _FROM_THE_STUDY:
            raise TypeError(f"DfoSampler takes no {key}, since the study has that")
        self._solver, self._constraints, self._keywords = solver, constraints_func, keywords
        seed = keywords.get("seed")
        self._random = RandomSampler(seed if isinstance(seed, int) else 0)
        self._begin_empty()

    def _begin_empty(self) -> None:
        self._lock, self._space, self._study = threading.RLock(), Space({}), ""
        self._run: AskTell | None = None
        self._shared: dict[str, BaseDistribution] | None = None
        self._merged = set[int]()
        # The solver's trials that are under way, and the values that this sampler has seen come.
        self._open: dict[int, Trial] = {}
        self._seen: list[tuple[FrozenTrial, Any]] = []
        self._warned = set[str]()

    def __getstate__(self) -> dict[str, Any]:
        """A copy begins a new run, from the study's trials."""
        return {key: vars(self)[key] for key in ("_solver", "_constraints", "_keywords", "_random")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._begin_empty()

    @property
    def result(self) -> Result | None:
        """The solver's result so far, in the order of the parameters' names; or `None`."""
        return None if self._run is None else self._run.result

    def reseed_rng(self) -> None:
        self._random.reseed_rng()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """A parameter whose range has changed has that of the latest trial."""
        with self._lock:
            if self._study not in ("", study.study_name):
                raise ValueError("a DfoSampler serves one study. Make another.")
            self._study = study.study_name
            for one in study.get_trials(deepcopy=False, states=[TrialState.COMPLETE]):
                if one.number not in self._merged:
                    self._merged.add(one.number)
                    names = one.distributions.keys() & (
                        one.distributions if self._shared is None else self._shared
                    )
                    self._shared = {name: one.distributions[name] for name in sorted(names)}
            return {name: one for name, one in (self._shared or {}).items() if not one.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with self._lock:
            if search_space != self._space.distributions:
                self._begin(study, Space(search_space))
            if (asked := self._next()) is None:
                return {}
            self._open[trial.number] = asked
            return self._space.params_of(asked.x)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        if self._shared is not None and param_name not in self._warned:
            self._warned.add(param_name)
            is_ended = trial.number not in self._open and param_name in self._space.distributions
            cause = (
                "the solver has no more trials"
                if is_ended
                else "it is new, has changed, or is not in every trial"
            )
            warnings.warn(f"DfoSampler draws {param_name} at random, since {cause}.", stacklevel=2)
        return self._random.sample_independent(study, trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        limits = self._limits(trial) if state == TrialState.COMPLETE else []
        if self._constraints is not None and state == TrialState.COMPLETE:
            study._storage.set_trial_system_attr(trial._trial_id, "constraints", limits)
        value = _value(study, state, values, limits)
        with self._lock:
            self._seen.append((trial, value))
            asked, x = self._open.pop(trial.number, None), self._space.x_of(trial)
            if (run := self._run) is None or run.done:
                return
            # A trial that has failed early may lack parameters.
            if asked is not None and all(
                trial.params.get(name, given) == given
                for name, given in self._space.params_of(asked.x).items()
            ):
                run.tell(asked, value)
            elif x is not None:  # It was enqueued, and the solver's own trial stays open.
                with suppress(ValueError):  # The budget has no room, or the point is known.
                    run.add(x, value)
            if not self._open and self._next() is None:
                with suppress(RuntimeError):  # The study is not in its own loop.
                    study.stop()

    def _begin(self, study: Study, space: Space) -> None:
        """Begin a run in another space, with the trials that fit it."""
        if self._run is not None:
            self._run.close()
        self._space, self._run, self._open = space, None, {}
        rows = [
            (x, _value(study, one.state, one.values, self._limits(one) if one.values else []))
            for one in study.get_trials(deepcopy=False, states=_FINISHED)
            if space.distributions and (x := space.x_of(one)) is not None
        ]
        if worked := [(x, value) for x, value in rows if isinstance(value, Outputs)]:
            x0 = min(worked, key=lambda row: _rank(row[1]))[0]
            earlier = {"reuse": tuple(zip(*rows, strict=True))} if len(rows) > 1 else {}
            keywords = {"failed_start": "search"} | space.keywords | earlier | self._keywords
            self._run = AskTell(self._solver, x0, **keywords)

    def _next(self) -> Trial | None:
        """One that is not under way. A start that this sampler has seen is not paid for again."""
        if (run := self._run) is None:
            return None
        busy = {one.number for one in self._open.values()}
        free = [one for one in run.ask() if one.number not in busy]
        free = free or [one for one in run.ask(len(busy) + 1) if one.number not in busy]
        if free and not free[0].number:
            for trial, value in self._seen:
                if np.array_equal(self._space.x_of(trial), free[0].x):  # type: ignore[arg-type]
                    run.tell(free[0], value)
                    return self._next()
        return next(iter(free), None)

    def _limits(self, trial: FrozenTrial) -> list[float]:
        if self._constraints is not None:
            return [*map(float, self._constraints(trial))]
        return [value for _, value in sorted(trial.constraints.items())]


def _value(
    study: Study, state: TrialState, values: Sequence[float] | None, limits: list[float]
) -> Outputs | EvaluationFailed:
    if state != TrialState.COMPLETE or values is None:
        return EvaluationFailed(
            "the trial was pruned" if state == TrialState.PRUNED else "the trial failed"
        )
    signs = [-1 if one == StudyDirection.MAXIMIZE else 1 for one in study.directions]
    return Outputs(np.multiply(signs, values), limits)


def _rank(value: Outputs) -> tuple[float, float]:
    objectives: Array = np.ravel(value.objective)  # type: ignore[arg-type]
    return float(np.max(value.ineq, initial=0.0)), float(objectives[0])  # type: ignore[arg-type]
