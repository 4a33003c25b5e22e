"""The command line of the fault injection, and its table."""

import json
import shutil
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

from benchmarks.faults.audit import FINDINGS
from benchmarks.faults.cluster import local_cluster
from benchmarks.faults.scenarios import WAYS, Scenario
from benchmarks.faults.supervisor import run
from benchmarks.tables import print_table
from solvers import packages

OUTPUT = Path(__file__).parents[1] / "results" / "faults.jsonl"
LARGEST_DISK = 2**26


def configure(parser):
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the number of the first run")
    parser.add_argument("--only", nargs="+", type=int, metavar="NUMBER", help="just these runs")
    parser.add_argument("--disk", help="an empty file system of about 1 MB, for the runs to fill")


def main(arguments):
    if arguments.disk and shutil.disk_usage(arguments.disk).total > LARGEST_DISK:
        raise SystemExit("--disk is filled to the brim, so it must be a small file system")
    numbers = arguments.only or range(arguments.first, arguments.first + arguments.runs)
    preload = ["benchmarks.faults.supervisor", "distributed", "loky", "cvxpy", *packages()]
    totals, hits = {way: Counter() for way in WAYS}, Counter()
    OUTPUT.parent.mkdir(exist_ok=True)
    needs_dask = any(Scenario(number).way == "dask" for number in numbers)
    with local_cluster() if needs_dask else nullcontext() as client, OUTPUT.open("a") as saved:
        for number in numbers:
            audit = run(number, client, arguments.disk, preload, OUTPUT.with_suffix(""))
            way, label = audit.scenario.way, audit.scenario.solver.label
            counts = {"runs": 1, "mishaps": len(audit.hits), "starts": audit.attempts}
            counts |= {
                "finished": audit.finished,
                "in transit": audit.in_transit,
                "twice": audit.twice,
            }
            totals[way].update(counts | dict.fromkeys(audit.faults, 1))
            hits.update(audit.hits)
            row = {"number": number, "way": way, **counts, "hits": audit.hits, **audit.faults}
            print(json.dumps(row), file=saved, flush=True)
            if audit.faults:
                print(f"run {number} ({label}, {way}; {audit.hits}): {audit.faults}", flush=True)
    columns = ["runs", "mishaps", "starts", "finished", "in transit", "twice", *FINDINGS]
    print_table(["Way", *columns], [[way, *(totals[way][c] for c in columns)] for way in WAYS])
    print_table(["Mishap", "Times"], sorted(hits.items()))
    if any(totals[way][finding] for way in WAYS for finding in FINDINGS):
        raise SystemExit(f"Their files are in {OUTPUT.with_suffix('')}. Repeat with --only NUMBER.")
