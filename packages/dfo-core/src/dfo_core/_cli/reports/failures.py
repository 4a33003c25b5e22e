"""A run's failures, grouped by their reasons."""

import ast
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

_RAISED = re.compile(
    r"""fun raised EvaluationFailed\(('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")\)""", re.S
)
# Reasons that differ only in numbers, such as that of a time step, are one. A number that is an
# exit status or a signal, or part of a name, tells them apart. A scratch folder's name does not.
_VARYING = re.compile(
    r"(?<![\w.])(?<!status )(?<!signal )[-+]?\d[\d.]*(?:e[-+]?\d+)?|\bdfo[-_]\w+", re.I
)


class Reason(NamedTuple):
    """`text` is that of the first of the failed `evaluations`, which count from 0."""

    text: str
    evaluations: list[int]


def plain_reason(failure: str) -> str:
    """What an `EvaluationFailed` said, without Python's quotes and escapes."""
    if found := _RAISED.fullmatch(failure):
        with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
            return str(ast.literal_eval(found[1])) or failure
    return failure


def by_reason(failures: Mapping[int, str]) -> list[Reason]:
    """The commonest first."""
    reasons: dict[str, Reason] = {}
    for index, text in failures.items():
        reasons.setdefault(_VARYING.sub("#", text), Reason(text, [])).evaluations.append(index)
    return sorted(reasons.values(), key=lambda reason: -len(reason.evaluations))
