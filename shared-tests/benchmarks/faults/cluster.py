"""The Dask cluster of the fault injection: worker processes on this machine."""

import logging
from contextlib import contextmanager

from benchmarks.faults.scenarios import WORKERS


@contextmanager
def local_cluster():
    import dask  # noqa: PLC0415  (slow to import)
    from distributed import Client, LocalCluster  # noqa: PLC0415

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    settings = {
        "distributed.scheduler.http.routes": [],
        "distributed.comm.timeouts.connect": "5s",
        # Or the cluster would give a worker up for good that it finds dead twice, 15 s apart.
        "distributed.deploy.lost-worker-timeout": "1000h",
    }
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def is_idle(client):
    """A task goes on after its run is killed, and starts a program again that was signalled."""
    counts = client.run(lambda dask_worker: dask_worker.state.executing_count, on_error="ignore")
    return not any(counts.values())
