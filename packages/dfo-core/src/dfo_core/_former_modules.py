"""Stands in for the private modules that earlier pickles name, under each of their `NAMES`."""

from importlib import import_module
from typing import Any

import dfo_core

NAMES = [
    "_ask_tell",
    "_check_point",
    "_command",
    "_history",
    "_linearization",
    "_noise_bounds",
    "_outputs",
    "_result",
    "_status",
    "_trail",
]
_PRIVATE = {"Records": ("history", "Records"), "Trail": ("point_store", "PointStore")}


def __getattr__(name: str) -> Any:
    if name in _PRIVATE:
        module, current = _PRIVATE[name]
        return getattr(import_module(f"dfo_core._results.{module}"), current)
    if name not in dfo_core.__all__:
        raise AttributeError(name)
    return getattr(dfo_core, name)
