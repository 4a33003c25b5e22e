"""What a journal gives back to a run that is the same, and to one that is not."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_core import Outputs, Status, read_journal
from dfo_core.engine import Method, Report, Stop, solve
from long_runs import assert_same, assert_same_history, forbidden
from problems import Spy
from toy_solvers import compass, robust, sampled


@pytest.fixture
def path(tmp_path, monkeypatch):
    """Waiting for the disk would take most of the time, and has a test of its own."""
    monkeypatch.setattr("os.fsync", lambda _: None)
    return tmp_path / "run.jsonl"


def parabola(x):
    return (x[0] - 5.25) ** 2


def diverging():
    return pytest.warns(RuntimeWarning, match="diverges from the journal")


def halve(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])


def test_a_diverged_run_reuses_what_matches_and_can_itself_be_resumed(path):
    first, fun = compass(parabola, [0], journal=path, maxfev=6), Spy(parabola)
    with diverging():
        second = compass(fun, [8], journal=path)
    assert_same_history(second.history, compass(parabola, [8]).history)
    assert set(fun.points) == set(map(tuple, second.history.x)) - set(map(tuple, first.history.x))
    assert len(fun.points) < second.nfev
    assert read_journal(path).x.tolist() == first.history.x.tolist() + list(map(list, fun.points))
    assert compass(forbidden, [8], journal=path).fun == second.fun


def test_a_run_that_rests_at_a_worse_point_than_the_journals_is_no_success(path):
    def two_wells(x):
        return min(x[0] ** 2, (x[0] - 20) ** 2 - 1)

    compass(two_wells, [19], journal=path)
    with diverging():
        result = compass(two_wells, [0], journal=path)
    assert (result.x, result.fun, result.success, result.status) == (20, -1, False, Status.STALLED)
    assert "from the journal" in result.message


@pytest.mark.parametrize("kind", ["bounds", "linear", "function"])
def test_the_journals_best_is_judged_under_the_new_limits(path, kind):
    def limits(upper):
        if kind == "bounds":
            return {"bounds": [(None, upper)]}
        linear, function = LinearConstraint([1], ub=upper), NonlinearConstraint(np.sum, -99, upper)
        return {"constraints": linear if kind == "linear" else function}

    compass(parabola, [0], journal=path, **limits(9))
    with diverging():
        result = compass(forbidden, [0], journal=path, maxfev=1, **limits(3))
    assert (result.x, result.maxcv) == (3, 0)


def test_a_point_whose_objective_was_withheld_is_evaluated_once_it_is_allowed(path):
    def run(fun, upper):
        kept = NonlinearConstraint(np.sum, -99, upper, keep_feasible=True)
        return compass(fun, [0], constraints=kept, journal=path, tol=0.6)

    assert run(parabola, 2.5).x == 2
    with diverging():
        assert run(parabola, 9).x == 5
    with diverging():
        assert np.isnan(run(forbidden, 1.5).history.fun[-1])


@pytest.mark.parametrize(("gain", "x"), [(0.15, 0), (0.25, 1)])
def test_in_noise_the_journals_point_must_be_better_than_luck(path, gain, x):
    def noisy(problem):
        yield Report(problem.start, noise=np.array([[0.1], [0.0]]))
        return Stop(Status.NOISE_FLOOR)

    compass(lambda x: -gain * x[0], [0], journal=path, maxfev=2)
    with diverging():
        assert solve(Method("noisy", noisy, 0.0), forbidden, [0], (), {"journal": path}).x == x


def test_an_interrupted_run_has_the_journals_best_too(path):
    compass(parabola, [0], journal=path)
    with diverging(), pytest.raises(ZeroDivisionError) as caught:
        compass(lambda x: 1 / 0, [0.1], journal=path)
    assert (caught.value.dfo_result.fun, caught.value.dfo_result.status) == (0, Status.INTERRUPTED)


def test_replay_takes_none_of_maxtime(path):
    first = compass(parabola, [0], journal=path, maxfev=9)
    assert compass(parabola, [0], journal=path, maxtime=0).nfev == first.nfev + 1


@pytest.mark.parametrize(
    ("fun", "keywords"),
    [
        (forbidden, {"constraints": []}),
        (forbidden, {"constraints": LinearConstraint([1], ub=9)}),
        (forbidden, {"constraints": NonlinearConstraint(np.sum, -np.inf, [9, 9])}),
        (lambda x: Outputs(0, ineq=[1]), {}),
        (parabola, {"constraints": NonlinearConstraint(lambda x: [0, 0], -np.inf, 9)}),
    ],
)
def test_other_constraints_are_another_shape(path, fun, keywords):
    options = {"constraints": NonlinearConstraint(np.sum, -np.inf, 9), "journal": path}
    compass(parabola, [0], maxfev=4, **options)
    history = read_journal(path)
    path.write_bytes(before := path.read_bytes() + b'{"torn')
    with pytest.raises(ValueError, match="problem of another shape"):
        compass(fun, [0], **{**options, **keywords})
    assert_same_history(read_journal(path), history)
    # What a function returns shows only at its first call, when the run has been noted.
    assert fun is not forbidden or path.read_bytes() == before


def test_a_second_limit_on_a_value_is_applied_to_the_journals_rows(path):
    compass(parabola, [0], constraints=NonlinearConstraint(np.sum, -np.inf, 9), journal=path)
    with diverging():
        result = compass(
            parabola, [0], constraints=NonlinearConstraint(np.sum, -1, 3), journal=path
        )
    history = read_journal(path)
    assert result.x == 3
    assert history.ineq.tolist() == [[x - 3, -1 - x] for x in history.x[:, 0]]


def test_an_objective_with_a_second_argument_is_another_shape(path):
    compass(parabola, [0], journal=path)
    with pytest.raises(ValueError, match=r"fun\(x\) there, fun\(x, u\) here"):
        robust(forbidden, [0], scenarios=[[1]], journal=path)


@pytest.mark.parametrize(
    "mistake",
    [
        {"fun": lambda x: np.nan},
        {"fun": lambda x: Outputs(0, ineq=[0] * (1 + int(x[0] > 0)))},
        {"jac": lambda x: [1, 2]},
        {"fun": lambda x: (Outputs(0, ineq=[0]), [1, 2]), "jac": True},
    ],
    ids=["failed start", "length", "jac", "paired jac"],
)
def test_a_mistake_in_the_functions_does_not_spoil_the_journal(path, mistake):
    right = {"fun": lambda x: Outputs(0, ineq=[0]), "x0": [0], "jac": lambda x: [0]}
    with pytest.raises(ValueError, match=r"x0 failed|length|shape"):
        compass(**{**right, **mistake}, journal=path)
    assert_same(compass(**right, journal=path), compass(**right))


class Opaque:
    def __init__(self, values):
        self.values = values

    def __reduce__(self):
        raise TypeError("never pickled")


FORMS = {
    "array": (lambda v: v, lambda xi: xi),
    "nested": (lambda v: {"a": (v.tolist(), "text")}, lambda xi: np.array(xi["a"][0])),
    "frame": (pd.DataFrame, lambda xi: xi[0].to_numpy()),
    "object": (Opaque, lambda xi: xi.values),
    "objects": (lambda v: [*map(Opaque, v)], lambda xi: np.array([one.values for one in xi])),
}


def with_samples(path, form="array", draw=lambda rng, size: rng.normal(size=size), **options):
    wrap, unwrap = FORMS[form]
    fun = Spy(lambda x, xi: (x[0] - 3 - unwrap(xi)) ** 2)
    options = {"sampler": lambda rng, size: wrap(draw(rng, size)), "maxfev": 100, **options}
    return sampled(fun, [0], journal=path, **options), len(fun.points)


@pytest.mark.parametrize("form", FORMS)
def test_samples_of_any_form_resume_without_a_seed_and_another_seed_reuses_none(path, form):
    first, _ = with_samples(path, form)
    halve(path)
    kept = len(read_journal(path))
    second, calls = with_samples(path, form)
    assert_same(first, second)
    assert calls == len(first.history) - kept < len(first.history)
    with diverging():
        other, calls = with_samples(path, form, seed=1)
    assert calls == len(other.history)


def test_two_new_journals_get_different_seeds(tmp_path):
    assert with_samples(tmp_path / "a")[0].fun != with_samples(tmp_path / "b")[0].fun


@pytest.mark.parametrize("name", ["PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64"])
def test_a_generator_that_has_moved_on_still_resumes_its_run(path, name):
    def draw(rng, size):
        return rng.normal(size=size) + rng.spawn(1)[0].normal(size=size)

    generator = np.random.Generator(getattr(np.random, name)())
    generator.random(3)
    first, _ = with_samples(path, draw=draw, seed=generator)
    halve(path)
    assert_same(first, with_samples(path, draw=draw, seed=generator)[0])


def test_a_sampler_that_ignores_its_generator_is_noticed(path):
    stream = np.random.default_rng(0)
    with_samples(path, draw=lambda rng, size: stream.normal(size=size))
    with diverging():
        with_samples(path, draw=lambda rng, size: stream.normal(size=size))


def test_u_is_kept_in_the_history_and_its_table():
    result = robust(lambda x, u: x[0] ** 2 + u[1], [0], scenarios=[[1, 2], [3, 4]], maxfev=3)
    history = pickle.loads(pickle.dumps(result)).history
    assert history.u.tolist() == [[1, 2], [3, 4], [1, 2]]
    assert (history[1].u.tolist(), history.table()["u_1"].tolist()) == ([3, 4], [2, 4, 2])
    assert list(history.table())[:4] == ["x_0", "u_0", "u_1", "fun"]
    assert compass(parabola, [0]).history.u is compass(parabola, [0]).history[0].u is None


def test_u_is_kept_with_an_exception():
    with pytest.raises(ZeroDivisionError) as caught:
        robust(lambda x, u: 1 / int(u[0]), [0], scenarios=[[1], [0]])
    assert caught.value.dfo_result.history.u.tolist() == [[1], [0]]


def test_u_is_part_of_the_key_for_reuse(path):
    asked = []

    def fun(x, u):
        asked.append(u[0])
        return u[0] + x[0] ** 2

    robust(fun, [0], scenarios=[[1], [2]], journal=path)
    asked.clear()
    with diverging():
        result = robust(fun, [0], scenarios=[[1], [3]], journal=path)
    assert set(asked) == {3}
    assert_same_history(result.history, robust(fun, [0], scenarios=[[1], [3]]).history)


def test_the_same_call_twice_in_a_batch_keeps_each_answer_in_its_place(path):
    def backwards(function, items):
        return [function(item) for item in reversed(items)]

    values = iter(range(1000))
    options = {"scenarios": [[1], [1]], "journal": path, "maxfev": 18}
    first = robust(lambda x, u: next(values), [0], workers=backwards, **options)
    assert_same(first, robust(forbidden, [0], **options))


def test_a_shorter_run_takes_the_extra_fields_of_the_journals_iterate(path):
    options = {"scenarios": [[1], [3]], "journal": path}
    first = robust(lambda x, u: (x[0] - u[0]) ** 2, [0], **options)
    with diverging():
        second = robust(forbidden, [0], maxfev=7, **options)
    assert (second.x, second.fun, second.step, second.nfev) == (2, 1, first.step, 7)
    assert second["values"].tolist() == first["values"].tolist()
