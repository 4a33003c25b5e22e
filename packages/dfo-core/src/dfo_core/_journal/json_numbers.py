"""Numbers and arrays in a journal's JSON, which has no NaN and no infinity."""

import base64
import math
from typing import Any

import numpy as np

from dfo_core._numerics.arrays import Array


def written(value: Any) -> Any:
    """A number, or a list or array of them, with NaN as `null` and an infinity as text."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None if math.isnan(value) else str(value)
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return [*map(written, value)] if isinstance(value, list | tuple) else value


def read_number(value: Any) -> float:
    return math.nan if value is None else float(value)


def read_numbers(values: Any) -> Array:
    return np.array(values, float)


def packed(values: Array) -> dict[str, Any]:
    """An array as base64. Samples and Jacobians can be many, and take half the room this way."""
    data = base64.b64encode(values.astype("<f8").tobytes())
    return {"shape": list(values.shape), "base64": data.decode()}


def unpacked(record: dict[str, Any]) -> Array:
    values = np.frombuffer(base64.b64decode(record["base64"]), "<f8")
    return values.astype(float).reshape(record["shape"])
