"""A share of the fault injection: runs that are killed, cut off and robbed of their journal."""

import pytest

from benchmarks.faults import supervisor
from benchmarks.faults.cluster import local_cluster
from benchmarks.faults.scenarios import number_of

pytestmark = pytest.mark.exact_start("they compare with runs in other processes")


def assert_survives(number, client=None):
    audit = supervisor.run(number, client)
    assert audit.faults == {}
    assert audit.hits


@pytest.mark.needs("accurate")
def test_a_serial_run_survives_its_mishaps(solver):
    assert_survives(number_of(solver, "serial"))


# Starting workers costs seconds, so one row stands for all: the default `log_ds`.
@pytest.mark.needs("kept_equalities", "accurate")
def test_a_run_in_a_pool_survives_its_mishaps(solver):
    assert_survives(number_of(solver, "pool"))


@pytest.mark.needs("kept_equalities", "accurate")
def test_a_run_on_dask_survives_its_mishaps(solver):
    with local_cluster() as client:
        assert_survives(number_of(solver, "dask"), client)
