"""The reference route: the subproblem as one parametrised cvxpy problem."""

import warnings
from typing import Any

import numpy as np

from dfo_core.engine import Array
from dfo_qcqp._subproblem import Solution, Subproblem

# In units of the expected step. An interior-point method is ruined by far larger numbers.
_FAR = 1e2
_MOST_RESCALINGS = 8


def conic_solver() -> str:
    """ECOS, which the paper uses; or Clarabel, on the platforms for which ECOS has no wheel."""
    import cvxpy  # noqa: PLC0415  (a second to import, and only this route needs it)

    cp: Any = cvxpy
    for name in ("ECOS", "CLARABEL"):
        if name in cp.installed_solvers():
            return name
    raise ImportError(
        'subproblem="cvxpy" needs ECOS or Clarabel, and cvxpy finds neither. Install clarabel, or '
        "use the default subproblem."
    )


class CvxpySubproblem:
    """Builds the problem at its first call. Later calls only set its parameters.

    `failure` has the solver's complaint, if the last call has found no solution because of one.
    """

    def __init__(self) -> None:
        self._model: _Model | None = None
        self._unit, self.failure = 1.0, ""

    def __call__(self, problem: Subproblem) -> Solution | None:
        """The solvers' tolerances are absolute, so it solves in units of the step's length."""
        self._model = self._model or _Model(*problem.rows.shape)
        found, self.failure = None, ""
        for _ in range(_MOST_RESCALINGS):
            solved = self._model.solve(problem, self._unit)
            found = solved or found
            ratio = 0.0 if solved is None else float(np.linalg.norm(solved[0])) / self._unit
            self._unit *= max(ratio, 1e-2)
            if 0.03 < ratio < 30:
                return found
        self._unit, self.failure = 1.0, self._model.complaint * (found is None)
        return found


class _Model:
    def __init__(self, count: int, size: int) -> None:
        import cvxpy  # noqa: PLC0415

        cp: Any = cvxpy
        self._failure, self._solver = cp.SolverError, conic_solver()
        self.complaint = ""
        # One more row than the subproblem has, since cvxpy takes no empty arrays.
        count += 1
        self._gradient, self._factor = cp.Parameter(size), cp.Parameter((size, size))
        self._rows, self._slack = cp.Parameter((count, size)), cp.Parameter(count)
        self._bend = cp.Parameter(count)
        self._below, self._above = cp.Parameter(size), cp.Parameter(size)
        self._step = step = cp.Variable(size)
        square = cp.Variable()
        self._limits = self._rows @ step + self._bend * square <= self._slack
        self._problem = cp.Problem(
            cp.Minimize(self._gradient @ step + cp.sum_squares(self._factor @ step) / 2),
            [
                self._limits,
                cp.sum_squares(step) <= square,
                self._below <= step,
                step <= self._above,
            ],
        )

    def solve(self, p: Subproblem, unit: float) -> Solution | None:
        self.complaint = ""
        worth = unit * float(np.linalg.norm(p.gradient)) or 1.0
        sizes = unit * (np.linalg.norm(p.rows, axis=1) + p.bend * unit) + np.abs(p.slack)
        sizes[sizes == 0] = 1.0
        if not np.isfinite(worth + sizes.sum() + p.hessian.sum()):
            return None
        values, vectors = np.linalg.eigh(p.hessian)
        self._gradient.value = p.gradient * (unit / worth)
        self._factor.value = (vectors * np.sqrt(np.maximum(values, 0) / worth)).T * unit
        self._rows.value = np.vstack([p.rows * (unit / sizes)[:, None], 0 * p.gradient])
        self._bend.value = np.append(p.bend * unit**2 / sizes, _FAR**-2)
        self._slack.value = np.append(p.slack / sizes, 1.0)
        below, above = p.box
        self._below.value = np.maximum(below / unit, -_FAR)
        self._above.value = np.minimum(above / unit, _FAR)
        try:
            with warnings.catch_warnings():
                # An inaccurate step does no harm: it is checked before it is taken.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                self._problem.solve(solver=self._solver)
        except self._failure as error:
            self.complaint = f"{self._solver} has failed on a subproblem: {error}"
            return None
        if self._step.value is None:
            return None
        step: Array = self._step.value * unit
        # An interior point never quite reaches a bound.
        step = np.where(step - below < 1e-6 * unit, below, step)
        step = np.where(above - step < 1e-6 * unit, above, step)
        return step, np.maximum(self._limits.dual_value[:-1], 0.0) * (worth / sizes)
