"""`DfoSampler`, against the real Optuna."""

import math
import pickle

import optuna
import pytest

from dfo_core.integrations.optuna import DfoSampler
from dfo_directsearch import log_ds, pareto_front


def study_of(solver=log_ds, directions=("minimize",), **keywords):
    return optuna.create_study(sampler=DfoSampler(solver, **keywords), directions=directions)


def bowl(trial):
    return (trial.suggest_float("a", -3, 3) - 2) ** 2 + (trial.suggest_float("b", -3, 3) - 1) ** 2


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_it_finds_the_optimum_pays_for_no_point_twice_and_stops_the_study(direction, sign):
    study = study_of(directions=[direction], maxfev=200)
    study.optimize(lambda trial: sign * bowl(trial), n_trials=200)
    assert study.best_params == pytest.approx({"a": 2, "b": 1}, abs=1e-4)
    assert study.sampler.result.success
    assert len({(*one.params.values(),) for one in study.trials}) == len(study.trials) < 60


def test_every_kind_of_parameter():
    def objective(trial):
        misses = [
            math.log10(trial.suggest_float("rate", 1e-6, 1, log=True)) + 4,
            trial.suggest_float("gap", 0.05, 0.95, step=0.1) - 0.33,
            (trial.suggest_int("count", 3, 30, step=3) - 13) / 9,
            math.log2(trial.suggest_int("size", 1, 999, log=True) / 8),
            trial.suggest_categorical("metal", ["tin", None, "zinc"]) is not None,
            trial.suggest_float("fixed", 0, 0),
        ]
        return sum(miss**2 for miss in misses)

    (study := study_of(maxfev=300)).optimize(objective, n_trials=300)
    expected = {"rate": 1e-4, "gap": 0.35, "count": 12, "size": 8, "fixed": 0}
    found = study.best_params
    assert (found.pop("metal"), found) == (None, pytest.approx(expected, rel=0.02))


@pytest.mark.parametrize("has_function", [False, True])
def test_constraints(has_function):
    def excess(trial):
        return [trial.params["a"] + trial.params["b"] - 1]

    def objective(trial):
        value = bowl(trial)
        if not has_function:
            trial.set_constraint("sum", *excess(trial))
        return value

    study = study_of(constraints_func=excess if has_function else None, feasibility_tol=0)
    study.optimize(objective, n_trials=150)
    assert study.best_params == pytest.approx({"a": 1, "b": 0}, abs=0.01)


def test_failed_and_pruned_trials_are_failed_points():
    def objective(trial):
        if trial.number % 7 == 0:
            raise optuna.TrialPruned
        trial.suggest_float("a", -3, 3)
        if trial.number % 7 == 3:
            raise ZeroDivisionError
        return bowl(trial)

    (study := study_of()).optimize(objective, n_trials=120, catch=ZeroDivisionError)
    assert study.best_value < 1e-6
    assert study.sampler.result.history.failed.any()


def test_several_objectives():
    def objective(trial):
        return bowl(trial), -(trial.params["a"] ** 2) - trial.params["b"] ** 2

    study = study_of(pareto_front, ["minimize", "maximize"], maxfev=40)
    study.optimize(objective, n_trials=99)
    sums = sorted(one.values[0] ** 0.5 + (-one.values[1]) ** 0.5 for one in study.best_trials)
    assert (len(study.trials), sums[10]) == (40, pytest.approx(5**0.5, rel=0.02))
    with pytest.raises(ValueError, match="pareto_front"):
        study_of(log_ds, ["minimize", "maximize"]).optimize(objective, n_trials=3)


def test_earlier_trials_are_reused_also_by_a_pickled_sampler():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(bowl, n_trials=30)
    study.sampler = pickle.loads(pickle.dumps(DfoSampler(log_ds)))
    study.optimize(bowl, n_trials=4)
    assert study.best_value < 1e-8


def test_enqueued_and_parallel_trials():
    study = study_of(maxfev=150)
    study.optimize(bowl, n_trials=2)
    study.enqueue_trial({"a": 1.9, "b": 1.1})
    study.optimize(bowl, n_trials=1)
    assert study.sampler.result.x.tolist() == [1.9, 1.1]
    for _ in range(6):
        values = [(trial, bowl(trial)) for trial in [study.ask() for _ in range(3)]]
        assert len({(*trial.params.values(),) for trial, _ in values}) == 3
        for trial, value in values[::-1]:
            study.tell(trial, value)
        if study.best_value < 1e-6:
            break
    assert study.best_value < 1e-6


def test_a_space_that_changes_gets_a_warning_and_a_new_run():
    def wider(trial):
        return bowl(trial) + 0 * trial.suggest_float("c", 0, 1)

    (study := study_of()).optimize(bowl, n_trials=3)
    with pytest.warns(UserWarning, match="draws c at random, since it is new"):
        study.optimize(wider, n_trials=60)
    assert study.best_value < 1e-6

    def moved(trial):
        return (trial.suggest_float("a", 2.5, 9) - 2) ** 2

    with pytest.warns(UserWarning, match="draws a at random"):
        study.optimize(moved, n_trials=30)
    assert study.sampler.result.x.tolist() == [2.5]
