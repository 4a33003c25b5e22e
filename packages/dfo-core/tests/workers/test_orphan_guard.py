"""The guard that macOS and Windows get in place of Linux's signal at a parent's death."""

import subprocess
import sys
import time

import psutil
import pytest

WORKER = """
import ctypes, subprocess, sys
from dfo_core._workers.orphan_guard import start_guard
guard, program = start_guard(int(sys.argv[1]), 0.2), subprocess.Popen(["sleep", "60"])
print(guard.pid, program.pid, flush=True)
ctypes.PyDLL(None).sleep(60)  # This holds the interpreter's lock.
"""


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("dies_first", ["parent", "worker"])
def test_a_busy_worker_ends_with_its_parent_and_the_guard_with_its_worker(dies_first):
    with subprocess.Popen(["sleep", "60"]) as parent:
        command = [sys.executable, "-c", WORKER, str(parent.pid)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as worker:
            guard, program = (psutil.Process(int(k)) for k in worker.stdout.readline().split())
            time.sleep(0.6)
            assert worker.poll() is None
            (parent if dies_first == "parent" else worker).kill()
            assert worker.wait(30) == -9
        if dies_first == "worker":
            program.kill()
        deadline = time.monotonic() + 30
        while not (has_ended(guard) and has_ended(program)):
            assert time.monotonic() < deadline
            time.sleep(0.01)
        assert dies_first == "parent" or parent.poll() is None
        parent.kill()
