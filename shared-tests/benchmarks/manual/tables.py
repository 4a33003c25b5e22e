"""Lays out the saved findings as the manual's tables, and writes them between its markers."""

import re
from pathlib import Path

from benchmarks.manual.measurements import load
from benchmarks.tables import markdown

ROOT = Path(__file__).parents[3]
PAGES = [ROOT / "README.md", ROOT / "docs" / "benchmarks.md"]
_MARKED = re.compile(r"(<!-- table:(\w+) -->\n).*?(<!-- end -->)", re.S)
_OURS = re.compile(r"(log_ds|log_dfl|lam|rsqp|burke_han|szo_qq|pareto_front|\w+_sqp|outer_\w+)")


def rows_of(name, key):
    """A dict by the titles for each row of a saved table."""
    header, *rows = load(name)[key]
    return [dict(zip(header, row, strict=True)) for row in rows]


def by_first(key, *names):
    return {row[key]: row for name in names for row in rows_of(name, key)}


def label(text):
    text = (
        text.replace("-paper", ", paper preset")
        .replace("-global", ", global")
        .replace("-default", "")
    )
    return _OURS.sub(r"`\1`", text).replace("Optuna-", "Optuna's ")


def joined(row, *titles):
    return " / ".join(row[title] for title in titles)


def whole(problems, row, *titles):
    """Percentages of these problems, from one or two starts each; nothing if not measured.

    They are rounded from the counts, since the saved ones have been rounded once already.
    """
    runs = 2 * load(problems)[f"{problems} profile"]["runs"]
    counts = (round(float(row[title]) * runs / 100) for title in titles if row.get(title))
    return " / ".join(f"{100 * count / runs:.0f}" for count in counts)


def chosen(name, key, titles, keep=lambda row: True):
    """Some columns of a saved table. `titles` has their new titles by their old ones."""
    rows = ([label(row[title]) for title in titles] for row in rows_of(name, key) if keep(row))
    return [[*titles.values()], *rows]


def _constrained():
    return by_first("constrained", "constrained", "constrained_nomad", "constrained_others")


def headline():
    scores, ends = _constrained(), by_first("constrained", "ends")
    yield [
        *("Solver", "In 20 (n + 1) evaluations", "And ended by then", "In 100 (n + 1)"),
        *("With 5% failing", "With noise"),
    ]
    for name in ("log_ds", "rsqp", "SLSQP", "COBYQA", "COBYLA", "NOMAD"):
        row = scores[name] | (ends.get(name) or ends.get(f"{name}-default", {}))
        titles = "S20", "E20", "S100", "Failing", "Noisy"
        yield [label(name), *(whole("constrained", row, title) for title in titles)]


def _scores(name, rows, more):
    ends, others = by_first(name, "ends"), by_first(name, "other_starts")
    yield [name.capitalize(), "S20 / S100", "Other starts", "E10 / E20", *more]
    for solver, row in rows.items():
        end = ends.get(solver) or ends.get(f"{solver}-default", {})
        cells = [whole(name, one, "S20", "S100") for one in (row, others.get(solver, {}))]
        extras = (whole(name, row, title, f"{title} S20", f"{title} S100") for title in more)
        yield [label(solver), *cells, whole(name, end, "E10", "E20"), *extras]


def constrained():
    rows = {name: row for name, row in _constrained().items() if "paper" not in name}
    return _scores("constrained", rows, ["Failing", "Noisy", "Units", "Printed", "Hidden"])


def bounds():
    rows = by_first("bounds", "bounds")
    return _scores("bounds", {name: row for name, row in rows.items() if "paper" not in name}, [])


def paper_presets():
    yield ["Paper preset", "Problems", "S20 / S100"]
    for kind, rows in (("constrained", _constrained()), ("bounds", by_first("bounds", "bounds"))):
        for name in (name for name in rows if "paper" in name):
            yield [label(name.removesuffix("-paper")), kind, whole(kind, rows[name], "S20", "S100")]


def large():
    titles = {"n": "n", "Solver": "Solver", "S10 / S30": "All", "Set aside": "The six not tuned on"}
    return chosen("large", "n", titles)


def reuse():
    yield ["Solver", "Moved limits", "Table"]
    for one, other in zip(rows_of("reuse", "limits"), rows_of("reuse", "table"), strict=True):
        cells = (joined(row, "In 2 (n + 1)", "In 5 (n + 1)") for row in (one, other))
        yield [label(one["limits"]), *cells]


def prices():
    titles = {"Solver": "Solver", "Prices": "True prices", "Given": "Given"}
    return chosen("prices", "Solver", titles | {"Within 3%": "Of those, within 3%"})


def styrene():
    titles = {"styrene": "STYRENE", "Mean share of the best": "Mean", "Range": "Range"}
    return chosen("styrene", "styrene", titles) + chosen("styrene_nomad", "styrene", titles)[1:]


def coco():
    yield ["Suite", "Solver", "Targets reached, %"]
    for suite in ("bbob", "bbob-constrained"):
        for row in rows_of(suite.replace("-", "_"), suite):
            yield [suite, label(row[suite]), joined(row, "20 (n + 1)", "100 (n + 1)")]


def options():
    def shortfall(row):
        return f"{row['Mean shortfall, %']} ± {row['Its error']}"

    yield ["Solver", "Options", "Seconds a run", "Plates", "Covered, %"]
    for one, other in zip(rows_of("options", "options"), rows_of("options", "plates"), strict=True):
        cells = shortfall(one), one["Seconds"], shortfall(other), other["Covered, %"]
        yield [label(one["options"]), *cells]


def fronts():
    titles = {"Solver": "Solver", "All": "All", "Set aside": "The 11 not tuned on", "ms": "ms each"}
    return [[c.removesuffix(" / nan") for c in row] for row in chosen("fronts", "Solver", titles)]


def fits():
    key = "Within 5 / 50 (n + 1)"
    modes = {mode: mode.capitalize() for mode in ("clean", "failing", "printed")}
    return chosen("fits", key, {key: "Solver"} | modes)


def nist():
    titles = ["54 fits", "Four digits", "And errors to 10%", "False", "Median evaluations"]
    return chosen("nist", "54 fits", {t: t for t in titles} | {"False": "False successes"})


def coverage():
    titles = {"Solver": "Solver", "Cover, %": "Covered, %", "Withheld": "Withheld, %"}
    titles |= {"Off by a quarter": "Off by over a quarter, %"}
    return chosen("coverage", "Solver", titles, lambda row: row["Fits"] == "all")


def safety():
    titles = {"Problems": "Problems", "samples": "Samples", "unsafe": "Unsafe"}
    return chosen("safety", "Problems", titles | {"false claims": "False claims of η"})


def safe_examples():
    titles = {"Example": "Example", "Default": "`szo_qq`", "SLSQP": "SLSQP", "COBYQA": "COBYQA"}
    return chosen("safe_examples", "Example", titles)


def noisy_plants():
    header, *rows = load("noisy_plants")["Gain, %"]
    yield ["Method", "Median gain, %", "Unsafe runs"]
    for method, gain, unsafe in zip(header[1:], rows[-2][1:], rows[-1][1:], strict=True):
        yield [label(method), gain, f"{float(unsafe):.0f}"]


def service_levels():
    titles = {"Median error of the cost, %": "Median error of the cost, %"}
    titles |= {"Within 1%": "Runs within 1%, in %"}
    titles |= {t: f"{t}, %" for t in ("Limit within 2 errors", "Success")}
    return chosen("service_levels", "Service", titles, lambda row: row["Service"] == "All")


def ripples():
    return load("ripples")["Inputs"]


def minimax():
    titles = {"Problem": "Problem", "Default": "Cost", "It stops after": "It stops after"}
    return chosen("minimax", "Problem", titles | {"Nested COBYQA": "Nested COBYQA"})


def stress():
    answers = by_first("Solver", "stress")
    others = {row["Solver"]: row for row in rows_of("stress", "Faults")}
    titles = ["Runs", "Successes", "False success", "Right", "Denied"]
    yield ["Solver", "Runs", "Successes", "False", "Right", "Denied", "Other faults"]
    for name, row in answers.items():
        if "paper" not in name:
            count = sum(int(v) for t, v in others[name].items() if t not in ("Solver", "Seconds"))
            title = name.replace(", default", "").replace("All", "All, with the paper presets")
            yield [label(title), *(row[t] for t in titles), str(count)]


def faults():
    yield ["Way", "Runs", "Mishaps", "Finished calls", "In transit", "Faults"]
    for way, *counts in load("faults")["Way"][1:]:
        runs, mishaps, _, finished, in_transit, _, *found = counts
        yield [way, runs, mishaps, finished, in_transit, str(sum(map(int, found)))]


def overhead():
    yield ["Solver", "Problems", "ms", "Peer", "Ratio"]
    for solver, problems, ms, peer, _, ratio in load("overhead")["Solver"][1:]:
        yield [label(solver), problems, ms, peer, ratio]


def parallel():
    titles = ["Solver", "Problem", "Evaluations, serial / workers", "Speed-up", "In rounds"]
    return chosen("parallel", "Solver", {title: title for title in titles})


def journals():
    return load("journals")["Records"]


def report_page():
    return load("report_page")["Evaluations"]


def rewritten(page):
    """The page's text, with each marked table as the saved results give it."""

    def table(found):
        header, *rows = globals()[found[2]]()
        return f"{found[1]}\n{markdown(header, rows)}\n\n{found[3]}"

    return _MARKED.sub(table, page.read_text("utf-8"))
