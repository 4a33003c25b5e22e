"""Stands in for the private modules that earlier pickles name, under each of their `NAMES`."""

from types import SimpleNamespace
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


def __getattr__(name: str) -> Any:
    if name in ("Records", "Trail"):  # `History` reads their attributes.
        return SimpleNamespace
    if name not in dfo_core.__all__:
        raise AttributeError(name)
    return getattr(dfo_core, name)
