"""Warnings that point at the user's line, however deep they arise."""

import inspect
import warnings

_LIBRARY_PREFIXES = ("dfo_", "scipy.")


def warn_caller(message: str) -> None:
    """Give a `RuntimeWarning` that points at the user's call of the solver."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARY_PREFIXES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def is_called_by(module: str) -> bool:
    """Whether a function of `module` is among the callers."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != module:
        frame = frame.f_back
    return frame is not None
