"""A real Dask cluster on the loopback interface, with workers that are killed."""

import time
from contextlib import contextmanager
from functools import partial

import dask
import pytest
from distributed import Client, LocalCluster

from dfo_core import read_journal
from long_runs import START, Logged, assert_same, assert_same_history, die_at, forbidden, hill
from toy_solvers import compass, robust

SERIAL = compass(hill, START, maxfev=20)


@contextmanager
def local_cluster(count, folder, retries=1):
    settings = {
        "distributed.scheduler.allowed-failures": retries,
        # A result on a worker that has just died is otherwise waited for for 30 s.
        "distributed.comm.timeouts.connect": "5s",
        # A worker that is down 15 s after any of its deaths is otherwise given up for good.
        "distributed.deploy.lost-worker-timeout": "1000h",
        "distributed.scheduler.http.routes": [],
        "temporary-directory": str(folder),
    }
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def cluster_client(tmp_path_factory):
    with local_cluster(2, tmp_path_factory.mktemp("dask")) as client:
        yield client


@pytest.fixture
def client(cluster_client):
    """With the workers back that the last test has killed. Without any, a run waits for ever."""
    cluster_client.wait_for_workers(2, timeout=120)
    return cluster_client


def test_a_worker_killed_mid_run_changes_nothing(client, tmp_path):
    fatal, path = SERIAL.history.x[12], tmp_path / "run.jsonl"
    fun = Logged(tmp_path / "calls", partial(die_at, fatal, tmp_path / "once"))
    result = compass(fun, START, maxfev=20, workers=client.get_executor(), journal=path)
    assert fun.points().count(fatal.tolist()) == 2
    assert_same(result, SERIAL)
    assert_same_history(read_journal(path), SERIAL.history)


def test_a_point_that_kills_every_worker_is_a_failed_point(client):
    fun = partial(die_at, SERIAL.history.x[1], None)
    history = compass(fun, START, maxfev=2, workers=client.get_executor()).history
    assert history[1].failure == "its worker died each time"


def test_the_points_that_wait_on_a_dying_worker_are_not_blamed(tmp_path):
    fatal = SERIAL.history.x[1]

    def fun(x):
        time.sleep(0.1 if (x == fatal).all() else 0)
        return die_at(fatal, None, x)

    # One worker, so that the other points are its company in each death. To name one of two would
    # not do: Dask turns the name into an address, which is gone after the first death.
    with local_cluster(1, tmp_path, retries=0) as client:
        history = compass(fun, START, maxfev=9, workers=client.get_executor()).history
    assert history.failed.tolist() == [i == 1 for i in range(9)]


def test_a_hung_evaluation_is_ended_inside_a_worker(client):
    def fun(x):
        return time.sleep(600) if x[0] == 1 else 0.0

    history = compass(fun, [0], maxfev=2, timeout=2, workers=client.get_executor()).history
    assert [one.failure for one in history] == [None, "timed out after 2 s"]


def test_an_exception_carries_the_whole_batch(client):
    with pytest.raises(ZeroDivisionError) as caught:
        compass(lambda x: 1 / int(x[0] - 1), [0], workers=client.get_executor())
    assert caught.value.dfo_result.history.failed.tolist() == [False, True, False]


def test_a_repeated_call_is_not_answered_from_dasks_cache(client, tmp_path):
    fun = Logged(tmp_path / "calls", lambda x, u: x[0] ** 2)
    result = robust(fun, [0], scenarios=[[1]], workers=client.get_executor())
    assert len(fun.calls()) == result.nfev


def test_the_client_itself_is_refused_with_the_remedy(client):
    with pytest.raises(TypeError, match=r"client\.get_executor\(\)"):
        compass(forbidden, START, workers=client)
