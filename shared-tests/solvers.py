"""The solvers under test. A new solver is one new row."""

import importlib
import importlib.util
import os
from dataclasses import dataclass, field

SMOOTH = frozenset({"accurate"})
CONSTRAINED = frozenset({"inequalities", "equalities", "infeasible_start"})


@dataclass(frozen=True)
class Row:
    """A solver, the keywords that it always gets, and what it supports.

    - inequalities, equalities, infeasible_start: the problems that it takes.
    - accurate: reaches six digits on smooth problems within the default budget.
    - kept_equalities: honours `keep_feasible` on a linear equality.
    - dense: refuses a very large problem.
    """

    package: str
    name: str
    supports: frozenset
    keywords: dict = field(default_factory=dict)

    @property
    def function(self):
        return getattr(importlib.import_module(self.package), self.name)

    @property
    def label(self):
        return "-".join([self.name, *filter(None, [self.keywords.get("preset")])])

    def __call__(self, fun, x0, args=(), **keywords):
        return self.function(fun, x0, args, **{**self.keywords, **keywords})


PAPER = {"preset": "paper"}
ROWS = [
    Row("dfo_linesearch", "lam", SMOOTH | {"dense"}),
    Row("dfo_linesearch", "lam", frozenset(), PAPER),
    Row("dfo_linesearch", "log_dfl", SMOOTH | CONSTRAINED | {"dense"}),
    Row("dfo_linesearch", "log_dfl", CONSTRAINED, PAPER),
    Row("dfo_directsearch", "log_ds", SMOOTH | CONSTRAINED | {"dense", "kept_equalities"}),
    Row("dfo_directsearch", "log_ds", CONSTRAINED | {"dense", "kept_equalities"}, PAPER),
]


def packages():
    """The one that DFO_PACKAGE names, as under tox, installed or not; or else all installed."""
    if "DFO_PACKAGE" in os.environ:
        return [os.environ["DFO_PACKAGE"]]
    return sorted({row.package for row in ROWS if importlib.util.find_spec(row.package)})
