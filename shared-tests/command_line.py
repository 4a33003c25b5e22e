"""Runs the `dfo` command in this process, on small simulators that are quick to start."""

import base64
import io
import json
import re
import tomllib
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dfo_core._cli.main import main

ROOT = Path(__file__).parents[1]

# A bowl around (3, -1), which the limit on `sum` cuts off at (2, -2). It fails where b > 0.5.
SIMULATOR = r"""
$1 == "a" { a = $2 }
$1 == "b" { b = $2 }
END {
    print a, b >> ENVIRON["CALLS"]
    if (b > 0.5) { print "no mesh at b =", b > "/dev/stderr"; exit 3 }
    print "cost = 99 (a first guess)"
    printf "cost = %.17g\nsum = %.17g\n", (a - 3) ^ 2 + (b + 1) ^ 2, a + b
    printf "product: %.17g\n", a * b > "more.txt"
}
"""
STUDY = r"""
solver = "compass"
maxfev = 12

[variables]
a = { start = 0, lower = -4, upper = 4 }
b = { start = 0, lower = -4, upper = 4 }

[program]
run = ["awk", "-f", "bowl.awk", "deck.txt"]
templates = { "deck.txt" = "deck.in" }

[outputs]
cost = { pattern = 'cost = (\S+)', goal = "minimize" }
sum = { pattern = 'sum = (\S+)', upper = 0 }
product = { pattern = 'product: (\S+)', file = "more.txt" }
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def error(self):
        """The one line about bad input."""
        assert (self.status, self.err.count("\n")) == (2, 1), self
        return self.err


def dfo(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        status = main(list(map(str, arguments)))
    return Outcome(status, out.getvalue(), err.getvalue())


def write_study(*replacements, folder="."):
    """`replacements` are pairs of old and new text in `STUDY`."""
    text, folder = STUDY, Path(folder)
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    folder.mkdir(exist_ok=True)
    (folder / "bowl.awk").write_text(SIMULATOR)
    (folder / "deck.in").write_text("a {{a}}\nb {{ b }}\n")
    (folder / "bowl.toml").write_text(text, "utf-8")
    return folder / "bowl.toml"


def calls():
    """The points at which a simulator has run."""
    path = Path("../calls")
    lines = path.read_text().splitlines() if path.exists() else []
    return [tuple(map(float, line.split())) for line in lines]


def page_json(path):
    """What a report's page gives to its script."""
    return json.loads(re.search(r'id="data">([^<]*)</script>', Path(path).read_text("utf-8"))[1])


def page_columns(rows):
    return {c["name"]: np.frombuffer(base64.b64decode(c["values"])) for c in rows["columns"]}


def enter(tmp_path, monkeypatch):
    """Work in an empty folder, with the toy solver and the packages' own as entry points."""
    for name in ("work", "scratch", "site/toy-1.dist-info"):
        (tmp_path / name).mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "scratch"))
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    points = {"compass": "toy_solvers:compass"}
    # So the tests also run on a source tree that is only on the path.
    for path in ROOT.glob("packages/*/pyproject.toml"):
        project = tomllib.loads(path.read_text("utf-8"))["project"]
        points |= project.get("entry-points", {}).get("dfo.solvers", {})
    info = tmp_path / "site" / "toy-1.dist-info"
    (info / "METADATA").write_text("Name: toy\nVersion: 1\n")
    lines = ["[dfo.solvers]", *(f"{name} = {target}" for name, target in points.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
    monkeypatch.syspath_prepend(info.parent)
