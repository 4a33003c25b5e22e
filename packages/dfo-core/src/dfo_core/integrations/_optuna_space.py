"""The parameters of a study of Optuna's, as a solver's variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial

from dfo_core._numerics.arrays import Array


class Space:
    """A category is a variable by its place, and a stepped number by its steps above `low`."""

    def __init__(self, distributions: Mapping[str, BaseDistribution]) -> None:
        self.distributions: dict[str, Any] = dict(distributions)

    @property
    def keywords(self) -> dict[str, Any]:
        kinds = self.distributions.values()
        is_option = [isinstance(one, CategoricalDistribution) for one in kinds]
        flags = {
            "categorical": is_option,
            "integrality": [getattr(one, "step", None) is not None for one in kinds],
            "log_scale": [getattr(one, "log", False) for one in kinds],
        }
        bounds = [
            (0, len(one.choices) - 1)
            if is_one
            else (_variable(one, one.low), _variable(one, one.high))
            for one, is_one in zip(kinds, is_option, strict=True)
        ]
        return {"bounds": bounds} | {key: row for key, row in flags.items() if any(row)}

    def x_of(self, trial: FrozenTrial) -> Array | None:
        """`None` if the trial lacks a parameter, or has a value that the space has not."""
        x = []
        for name, kind in self.distributions.items():
            try:
                value = kind.to_internal_repr(trial.params[name])
            except (KeyError, ValueError):
                return None
            if not kind._contains(value):
                return None
            x.append(_variable(kind, value))
        return np.array(x, float)

    def params_of(self, x: Array) -> dict[str, Any]:
        params = {}
        for (name, kind), value in zip(self.distributions.items(), x.tolist(), strict=True):
            number = min(kind.low + value * kind.step, kind.high) if _counts_steps(kind) else value
            params[name] = kind.to_external_repr(number)
        return params


def _counts_steps(kind: Any) -> bool:
    return getattr(kind, "step", None) is not None and not kind.log


def _variable(kind: Any, value: float) -> float:
    return float(round((value - kind.low) / kind.step) if _counts_steps(kind) else value)
