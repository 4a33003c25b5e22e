"""The solvers under test. A new solver is one new row."""

import importlib
import importlib.util
import os
from dataclasses import dataclass, field
from functools import partial

SMOOTH, GRID = frozenset({"accurate"}), frozenset({"grid"})
CONSTRAINED = frozenset({"inequalities", "equalities", "infeasible_start"})


@dataclass(frozen=True)
class Row:
    """A solver, the keywords that it always gets, and what it supports.

    - inequalities, equalities, infeasible_start: the problems that it takes.
    - accurate: reaches six digits on smooth problems within the default budget.
    - kept_equalities: honours `keep_feasible` on a linear equality.
    - derivatives: uses `jac`.
    - sampled: its objective takes samples, so it counts and chooses its result differently.
    - uncertain: its objective takes a scenario. The rows give it a set of one, so every test of a
      plain objective applies. `test_own_problems.py` has real sets, and real samples.
    - grid: takes `integrality` and `granularity`.
    - dense: refuses a very large problem.
    - safe: samples only feasible points, and returns the one that it certifies.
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

    def adapt(self, fun):
        """A plain objective in the form that the solver calls."""
        has_second = self.supports & {"sampled", "uncertain"}
        return partial(_ignoring_samples, fun) if has_second and callable(fun) else fun

    def __call__(self, fun, x0, args=(), **keywords):
        return self.function(self.adapt(fun), x0, args, **{**self.keywords, **keywords})


def _ignoring_samples(fun, x, samples, *args):
    return fun(x, *args)


def _one_scenario():
    """The package is absent from the other packages' environments."""
    if importlib.util.find_spec("dfo_minimax") is None:
        return {}
    return {"uncertainty": importlib.import_module("dfo_minimax").Scenarios([0])}


SQP = CONSTRAINED | {"dense", "derivatives"}
ONE_SAMPLE = {"sampler": lambda rng, size: None, "batch_size": 1, "seed": 0, "tol": 1e-6}
SAFE = frozenset({"inequalities", "dense", "safe"})
# Valid for the constraints of the suite. The solver enlarges them for a steeper objective.
CONSTANTS = {"lipschitz": 10, "smoothness": 2.5}
MINIMAX = frozenset({"dense", "uncertain"})
PAPER = {"preset": "paper"}
ROWS = [
    Row("dfo_linesearch", "lam", SMOOTH | GRID | {"dense"}),
    Row("dfo_linesearch", "lam", GRID, PAPER),
    Row("dfo_linesearch", "log_dfl", SMOOTH | CONSTRAINED | GRID | {"dense"}),
    Row("dfo_linesearch", "log_dfl", CONSTRAINED | GRID, PAPER),
    Row("dfo_directsearch", "log_ds", SMOOTH | CONSTRAINED | GRID | {"dense", "kept_equalities"}),
    Row("dfo_directsearch", "log_ds", CONSTRAINED | GRID | {"dense", "kept_equalities"}, PAPER),
    Row("dfo_sqp", "rsqp", SMOOTH | SQP),
    Row("dfo_sqp", "rsqp", SQP, PAPER),
    Row("dfo_sqp", "burke_han", SMOOTH | SQP),
    Row("dfo_sqp", "burke_han", SQP, PAPER),
    Row("dfo_sqp", "stochastic_sqp", SMOOTH | SQP | {"sampled"}, ONE_SAMPLE),
    Row("dfo_sqp", "stochastic_sqp", SQP | {"sampled"}, ONE_SAMPLE | PAPER),
    Row("dfo_qcqp", "szo_qq", SMOOTH | SAFE, CONSTANTS),
    Row("dfo_qcqp", "szo_qq", SAFE, CONSTANTS | PAPER),
    Row("dfo_minimax", "outer_approximation", SMOOTH | MINIMAX | CONSTRAINED, _one_scenario()),
    Row("dfo_minimax", "outer_approximation", MINIMAX, _one_scenario() | PAPER | {"tol": 1e-6}),
]
# Those of several objectives. A test takes their function as `front`.
FRONTS = [Row("dfo_directsearch", "pareto_front", CONSTRAINED | GRID)]


def packages():
    """The one that DFO_PACKAGE names, as under tox, installed or not; or else all installed."""
    if "DFO_PACKAGE" in os.environ:
        return [os.environ["DFO_PACKAGE"]]
    return sorted({row.package for row in ROWS if importlib.util.find_spec(row.package)})
