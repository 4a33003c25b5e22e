"""The manual's batch script for SLURM, with stand-ins for `scontrol` and `python`."""

import os
import subprocess

import pytest

from slurm_page import script

# The next job could not open the journal of a Python that is still there.
WARNED = """
trap "echo ended >> asked; exit" TERM
sleep 0.3
kill -USR1 $PPID
while :; do sleep 0.01; done
"""


@pytest.mark.parametrize(
    ("python", "asked", "status"),
    [
        ("exit 0", "", 0),
        ("exit 1", "", 1),
        ("exit 75", "requeue 12\n", 0),
        (WARNED, "ended\nrequeue 12\n", 0),
    ],
    ids=["finished", "crashed", "unfinished", "time limit"],
)
def test_only_an_unfinished_run_is_requeued(tmp_path, python, asked, status):
    for name, code in {"python": python, "scontrol": 'echo "$@" >> asked'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{code}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "SLURM_JOB_ID": "12"}
    job = subprocess.run(
        ["bash", "-c", script("bash")], cwd=tmp_path, env=variables, check=False, timeout=120
    )
    record = tmp_path / "asked"
    assert (record.read_text() if record.exists() else "", job.returncode) == (asked, status)
