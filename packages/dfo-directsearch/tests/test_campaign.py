"""`noise_sd`, and `ask(n)`: a few dozen noisy experiments in full plates."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint
from scipy.spatial.distance import pdist

from dfo_core import AskTell, EvaluationFailed, Outputs, Status
from dfo_core._cli.reports.run_record import read_record
from dfo_directsearch import log_ds

PEAK, X0 = np.array([0.7, 0.3, 0.6]), [0.5, 0.5, 0.2]
KEYWORDS = {"bounds": [(0, 1)] * 3, "noise_sd": 2, "global_search": True, "maxfev": 48}


def loss(x):
    return -100 * np.exp(-4 * np.square(x[:3] - PEAK).sum())


def reading(x, seed=0):
    """The same point reads alike, so that runs can be compared."""
    return loss(x) + 2 * np.random.default_rng([seed, *np.abs(x * 1e9).astype(int)]).normal()


def run_plates(run, measure, plates=6):
    for _ in range(plates):
        trials = run.ask(8)
        assert len(trials) == 8
        assert pdist([trial.x for trial in trials]).min() > 0.02
        run.tell(trials, [measure(trial.x) for trial in trials])
    return run.result


def test_six_full_plates_find_the_peak_and_an_honest_estimate():
    results = []
    for seed in range(8):
        rng, run = np.random.default_rng(seed), AskTell(log_ds, X0, seed=seed, **KEYWORDS)
        results.append(run_plates(run, lambda x, rng=rng: rng.normal(loss(x), 2)))
        assert (run.done, run.ask(8), results[-1].nfev) == (True, [], 48)
    assert np.mean([loss(one.x) for one in results]) < -98
    assert sum(abs(one.fun - loss(one.x)) <= 2 * one.fun_stderr for one in results) >= 6
    assert max(one.fun_stderr for one in results) < 2
    assert np.mean([one.fun - one.history.fun.min() for one in results]) > 1


def test_workers_get_the_same_full_rounds():
    with ThreadPoolExecutor(8) as pool:
        direct = log_ds(reading, X0, workers=pool, **KEYWORDS)
    told = run_plates(AskTell(log_ds, X0, **KEYWORDS), reading)
    assert direct.history.x == pytest.approx(told.history.x)
    assert (direct.fun, direct.fun_stderr) == pytest.approx((told.fun, told.fun_stderr))


@settings(derandomize=True, database=None, deadline=None, max_examples=6)
@given(st.randoms(use_true_random=True), st.booleans())
def test_results_come_in_any_order_or_never_and_across_restarts(tmp_path_factory, random, is_noisy):
    journal, still_open, told = tmp_path_factory.mktemp("lab") / "lab.jsonl", [], []
    keywords = KEYWORDS if is_noisy else {"bounds": KEYWORDS["bounds"]}
    lost = random.randrange(3)
    for _ in range(5):
        with AskTell(log_ds, X0, journal=journal, **keywords) as run:
            trials = run.ask(8)
            assert len({trial.number for trial in trials}) == 8
            for old, new in zip(still_open, trials, strict=False):
                assert (old.number, *old.x) == (new.number, *new.x)
        random.shuffle(trials)
        batch = [trial for trial in trials[: random.randint(3, 8)] if trial.number != lost]
        with AskTell(log_ds, X0, journal=journal, **keywords) as run:
            for trial in batch:
                run.tell(trial.x, reading(trial.x))
            still_open = sorted({*trials} - {*batch}, key=lambda trial: trial.number)
            told, result = told + batch, run.result
        assert result.nfev == len(told)
        assert any((result.x == trial.x).all() for trial in told)
        assert read_record(journal).best.x == pytest.approx(result.x)
    assert loss(result.x) < -60


def test_a_plate_may_have_failed_wells_steps_options_and_limits():
    def measure(x):
        assert (x[0] * 20 == round(x[0] * 20), x[3] in (0, 1, 2)) == (True, True)
        if x[1] > 0.8 or (x == [*X0, 0]).all():
            return EvaluationFailed("it has dried out")
        return Outputs([0.7, 1, 0.8][int(x[3])] * reading(x), ineq=x[0] - 0.6)

    kinds = {"granularity": [0.05, 0, 0, 0], "categorical": [0, 0, 0, 1], "noise_sd": [2, 0]}
    run = AskTell(log_ds, [*X0, 0], **KEYWORDS | kinds | {"bounds": [(0, 1)] * 3 + [(0, 2)]})
    result = run_plates(run, measure)
    assert (result.x[3], result.maxcv, next(iter(result.options[3]))) == (1, 0, 1)
    assert loss(result.x) < -85
    assert result.history.failed.sum() < 12


@pytest.mark.parametrize("is_kept", [False, True])
def test_every_well_of_a_mixture_sums_to_one(is_kept):
    whole = LinearConstraint(np.ones(3), 1, 1, keep_feasible=is_kept)
    run = AskTell(log_ds, [0.3, 0.3, 0.4], constraints=whole, **KEYWORDS)
    result = run_plates(run, reading, 4)
    assert result.history.x.sum(axis=1) == pytest.approx(1)
    assert result.x == pytest.approx(PEAK - 0.2, abs=0.1)


def test_added_values_count_at_once_although_a_trial_is_never_told():
    run = AskTell(log_ds, X0, **KEYWORDS)
    run.tell(trials := run.ask(8)[1:], [reading(trial.x) for trial in trials])
    run.add(PEAK, -100)
    assert (run.result.nfev, *run.result.x) == (8, *PEAK)
    numbers = [trial.number for trial in run.ask(4)]
    assert numbers == [0, 9, 10, 11]
    run.tell(trials := run.ask(4), [reading(trial.x) for trial in trials])
    assert (run.result.nfev, len(run.ask(8))) == (12, 8)


def test_a_retraction_loses_no_open_trial():
    run = AskTell(log_ds, X0, **KEYWORDS)
    run.tell(
        first := run.ask(8), [reading(trial.x) * (1 + 9 * (trial.number == 3)) for trial in first]
    )
    run_plates(run, reading, 1)
    running = run.ask(8)
    run.retract(first[3])
    run.tell(run.ask(8), [reading(first[3].x)])
    for trial in running:
        run.tell(trial.x, reading(trial.x))
    assert run.result.nfev == 24


@pytest.mark.parametrize("offset", [0, -40])
def test_reused_rows_guide_the_first_plate_unless_they_prove_wrong(offset):
    xs = np.random.default_rng(0).random((40, 3))
    run = AskTell(log_ds, X0, reuse=(xs, [reading(x, 1) + offset for x in xs]), **KEYWORDS)
    assert np.median([loss(trial.x) for trial in run.ask(8)]) < -70
    result = run_plates(run, reading, 4)
    assert ("contradict" in result.message) == bool(offset)
    assert result.fun == pytest.approx(loss(result.x), abs=4)


def test_a_small_grid_is_replicated():
    rng, keywords = np.random.default_rng(0), {"bounds": [(0, 3)], "integrality": True}
    result = log_ds(lambda x: rng.normal((x[0] - 2) ** 2), [0], noise_sd=1, maxfev=30, **keywords)
    assert (result.nfev, result.x[0]) == (30, 2)
    assert result.fun_stderr < 0.5


@pytest.mark.parametrize("noise", [1e-6, 0.05])
def test_with_a_large_budget_a_local_run_follows_and_ends_by_itself(noise):
    rng = np.random.default_rng(0)

    def truth(x):
        return (x[0] - 1) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2

    result = log_ds(lambda x: rng.normal(truth(x), noise), [-1, 1], noise_sd=noise)
    assert result.success
    assert truth(result.x) < 3 * noise
    assert abs(result.fun - truth(result.x)) < 4 * result.fun_stderr < 5 * noise


def test_plates_without_noise_reach_the_minimum_and_end():
    run = AskTell(log_ds, X0, bounds=KEYWORDS["bounds"], maxfev=400)
    while trials := run.ask(4):
        assert len(trials) == 4
        run.tell(trials, [loss(trial.x) for trial in trials])
    assert (run.result.status, run.result.fun) == (Status.CONVERGED, pytest.approx(-100))
    assert len(np.unique(run.result.history.x, axis=0)) == run.result.nfev


@pytest.mark.parametrize("noise_sd", [-1, np.nan, [], "two", [1, 2]])
def test_a_noise_that_makes_no_sense_is_refused(noise_sd):
    with pytest.raises((TypeError, ValueError), match="noise_sd"):
        log_ds(loss, X0, noise_sd=noise_sd, maxfev=9)


@pytest.mark.parametrize("n", [0, 2.5, "8"])
def test_a_plate_that_makes_no_sense_is_refused(n):
    with pytest.raises((TypeError, ValueError), match="n must"):
        AskTell(log_ds, X0).ask(n)
