"""The contract for the sampling and minimax solvers, on problems in which their samples matter.

The other files give these solvers one sample or scenario, which the objective ignores.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from dfo_core import AskTell, Outputs, Status
from solvers import ROWS, Row, packages

TARGET, START = np.array([1.0, 2.0]), (0.25, -0.5)
SPREAD = 0.1 * np.random.default_rng(0).normal(size=(700, 2))
CORNERS = 0.1 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])


def mean_square(x, xi):
    return np.sum((x - TARGET - xi) ** 2, axis=1)


def square(x, u):
    return np.sum((x - TARGET - u) ** 2)


def limited_square(x, u):
    return Outputs(square(x, u), ineq=[x[1] + u[1] - 1.6])


@dataclass(frozen=True)
class OwnProblem:
    """Each is symmetric in `x[0]`, so a limit on that leaves the rest of the `solution` alone."""

    row: Row
    name: str
    fun: object
    keywords: dict
    solution: tuple = tuple(TARGET)

    def settings(self, **keywords):
        return {"preset": self.row.keywords.get("preset"), "seed": 0} | self.keywords | keywords

    def solve(self, fun=None, **keywords):
        return self.row.function(fun or self.fun, START, **self.settings(**keywords))

    def spied(self, calls):
        return lambda x, second: calls.append((x.copy(), second)) or self.fun(x, second)

    def assert_solved(self, result, first=None):
        expected = [first or self.solution[0], self.solution[1]]
        assert result.x == pytest.approx(expected, abs=0.03)


def own_problems(row):
    is_paper = row.keywords.get("preset") == "paper"
    if "sampled" in row.supports:
        sizes = {"maxfev": 40_000} | ({"batch_size": 300} if is_paper else {})
        sampler = {"sampler": lambda rng, size: 0.1 * rng.normal(size=(size, 2))}
        yield OwnProblem(row, "sampler", mean_square, sampler | sizes)
        yield OwnProblem(row, "data", mean_square, {"data": SPREAD - SPREAD.mean(axis=0)} | sizes)
    if "uncertain" in row.supports:
        from dfo_minimax import Box, Scenarios  # noqa: PLC0415

        box = {"uncertainty": Box(-0.1, [0.1, 0.1]), "maxfev": 400}
        yield OwnProblem(row, "scenarios", square, box | {"uncertainty": Scenarios(CORNERS)})
        yield OwnProblem(row, "box", square, box)
        if not is_paper:
            yield OwnProblem(row, "semi-infinite", limited_square, box, (1.0, 1.5))


PROBLEMS = [each for row in ROWS if row.package in packages() for each in own_problems(row)]


def each_of(problems):
    return pytest.mark.parametrize("problem", problems, ids=lambda p: f"{p.row.label}-{p.name}")


if PROBLEMS:

    @each_of(PROBLEMS)
    @pytest.mark.parametrize("maxfev", [1, 7, 150])
    def test_nfev_is_exact_and_within_the_budget(problem, maxfev):
        calls = []
        result = problem.solve(problem.spied(calls), maxfev=maxfev)
        assert result.nfev == sum(len(np.atleast_2d(second)) for _, second in calls) <= maxfev

    @each_of(PROBLEMS)
    def test_the_solution_is_found_without_a_call_beyond_the_bounds(problem):
        calls = []
        problem.assert_solved(problem.solve(problem.spied(calls), bounds=[(0, 0.7), (-1, 3)]), 0.7)
        assert all(0 <= x[0] <= 0.7 and -1 <= x[1] <= 3 for x, _ in calls)

    @each_of([problem for problem in PROBLEMS if "inequalities" in problem.row.supports])
    def test_a_kept_constraint_is_never_violated(problem):
        calls, kept = [], LinearConstraint([[1, 0]], ub=0.7, keep_feasible=True)
        problem.assert_solved(problem.solve(problem.spied(calls), constraints=kept), 0.7)
        assert max(x[0] for x, _ in calls) <= 0.7

    @each_of(PROBLEMS)
    def test_scattered_failures_are_survived(problem):
        numbers = {}

        def unreliable(x, second):
            if numbers.setdefault(x.tobytes(), len(numbers)) % 9 == 8:
                raise ArithmeticError
            return problem.fun(x, second)

        result = problem.solve(unreliable, catch=(ArithmeticError,))
        assert result.history.failed.any()
        problem.assert_solved(result)

    @each_of(PROBLEMS)
    def test_an_interrupted_run_keeps_its_result_and_resumes_from_its_journal(problem, tmp_path):
        calls = []

        def brittle(x, second):
            return 1 / 0 if len(calls) == 12 else problem.spied(calls)(x, second)

        with pytest.raises(ZeroDivisionError) as caught:
            problem.solve(brittle, journal=tmp_path / "log", maxiter=3)
        assert caught.value.dfo_result.status == Status.INTERRUPTED
        resumed = problem.solve(problem.spied(calls), journal=tmp_path / "log", maxiter=3)
        assert len(calls) == len(resumed.history.x)
        assert np.array_equal(resumed.history.x, problem.solve(maxiter=3).history.x)

    @each_of(PROBLEMS)
    def test_workers_and_ask_tell_make_the_same_evaluations(problem):
        with ThreadPoolExecutor(2) as pool:
            pooled = problem.solve(workers=pool, maxiter=3)
        with AskTell(problem.row.function, START, **problem.settings(maxiter=3)) as asker:
            while trials := asker.ask():
                asker.tell(trials, [problem.fun(trial.x, *trial.args) for trial in trials])
            told = asker.result
        serial = problem.solve(maxiter=3)
        assert np.array_equal(pooled.history.fun, serial.history.fun)
        assert np.array_equal(told.history.fun, serial.history.fun)
