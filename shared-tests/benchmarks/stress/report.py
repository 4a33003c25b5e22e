"""The command that makes many stress runs, and its tables."""

from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.stress import known_minima
from benchmarks.stress.cases import ENTRANTS, PACKAGES, PRESETS, entrant
from benchmarks.stress.runs import FAULTS, run
from benchmarks.tables import print_table

_ANSWERS = ["runs", "successes", "false success", "right", "denied", "out of budget"]


def configure(parser):
    parser.add_argument("--runs", type=int, default=10_000, help="before solvers are left out")
    parser.add_argument("--first", type=int, default=0, help="the number of the first run")
    parser.add_argument("--solvers", nargs="+", choices=PACKAGES, default=list(PACKAGES))
    parser.add_argument("--presets", nargs="+", choices=PRESETS, default=list(PRESETS))
    parser.add_argument("--denied", action="store_true", help="list right answers without success")
    parser.add_argument("--each", type=int, help="of each further kind; default: a fiftieth")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    wanted = {(solver, preset) for solver in arguments.solvers for preset in arguments.presets}
    numbers = range(arguments.first, arguments.first + arguments.runs)
    by_entrant, by_kind = defaultdict(Counter), defaultdict(Counter)
    for outcome in _outcomes([n for n in numbers if entrant(n) in wanted], arguments.jobs):
        count = tally(outcome)
        by_entrant[entrant(outcome.number)].update(count)
        for kind in outcome.kinds:
            by_kind[kind].update(count)
        _print_findings(outcome, arguments.denied)
    total = sum(by_entrant.values(), Counter())
    rows = {", ".join(key): by_entrant[key] for key in ENTRANTS if key in by_entrant}
    rows["All"] = total
    _print_answers("Kind", dict(sorted(by_kind.items())))
    columns = [*FAULTS[:-1], "seconds"]
    print_table(
        ["Solver", *map(str.capitalize, columns)],
        ([name, *(round(count[c]) for c in columns)] for name, count in rows.items()),
        name="Faults",
    )
    _print_answers("Solver", rows)
    each = arguments.runs // 50 if arguments.each is None else arguments.each
    _print_known_minima(range(arguments.first, arguments.first + each), arguments.jobs)
    if any(total[fault] for fault in FAULTS):
        raise SystemExit("Repeat a run with --first NUMBER --runs 1.")


def tally(outcome):
    """A right answer without success is "out of budget" if a budget ended it, or else "denied"."""
    count = Counter(list(outcome.faults), runs=1, seconds=outcome.seconds)
    count.update(successes=int(outcome.success), right=int(outcome.is_right))
    if outcome.is_right and not outcome.success:
        count["out of budget" if outcome.is_out_of_budget else "denied"] = 1
        count["ample"] = int(outcome.is_out_of_budget and "short budget" not in outcome.kinds)
    return count


def _print_known_minima(numbers, jobs):
    columns = ["runs", "successes", *known_minima.FAULTS, "right", "denied"]

    def row(kind):
        count = sum(pool.map(partial(known_minima.tally, kind), numbers), Counter())
        return [kind.__name__.replace("_", " "), *(count[column] for column in columns)]

    with ProcessPoolExecutor(jobs) as pool:
        print_table(["Further kind", *columns], map(row, known_minima.KINDS if numbers else ()))


def _outcomes(numbers, jobs):
    if jobs == 1:
        yield from map(run, numbers)
        return
    with ProcessPoolExecutor(jobs) as pool:
        yield from pool.map(run, numbers, chunksize=20)


def _print_findings(outcome, lists_denials):
    findings = dict(outcome.faults)
    if lists_denials and outcome.is_right and not outcome.success:
        findings["out of budget" if outcome.is_out_of_budget else "denied"] = "x is right"
    ending = f" [{outcome.status}: {' '.join(outcome.message.split())}]" if outcome.status else ""
    for name, detail in findings.items():
        print(f"{outcome.description}: {name}: {detail}{ending}", flush=True)


def _print_answers(title, counts):
    def cells(count):
        share = f"{100 * count['denied'] / count['right']:.1f}" if count["right"] else ""
        return [*(count[column] for column in _ANSWERS), count["ample"], share]

    header = [title, *map(str.capitalize, _ANSWERS), "Of those, ample", "Denied, % of right"]
    print_table(header, ([name, *cells(count)] for name, count in counts.items()))
