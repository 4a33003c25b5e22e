"""Find a reaction's best conditions in six plates of eight wells, with a CSV file for each plate.

`python plates.py FOLDER` takes in the yields that have been entered in the folder's files, and
writes the next plate. Enter `failed` for a well that gave no reading. One that is left empty comes
again on the next plate. With `--pretend`, a formula plays the laboratory until the budget is spent.
"""

import csv
import sys
from pathlib import Path

import numpy as np

from dfo_core import AskTell, EvaluationFailed
from dfo_directsearch import log_ds

CATALYSTS = ["nickel", "palladium", "copper"]
COLUMNS = ["trial", "temperature", "pH", "catalyst", "yield"]
CAMPAIGN = {
    "bounds": [(20, 90), (4, 10), (0, len(CATALYSTS) - 1)],
    "granularity": [1, 0.1, 0],
    "categorical": [False, False, True],
    "noise_sd": 2.5,
    "maxfev": 48,
}


def read(plate):
    with plate.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def write(plate, wells):
    with plate.open("w", newline="") as file:
        csv.writer(file).writerows([COLUMNS, *wells])


def next_plate(folder):
    """Returns the plate's file, or `None` after the last, and the result so far."""
    plates = sorted(folder.glob("plate_*.csv"))
    entries = {int(w["trial"]): w["yield"] for p in plates for w in read(p) if w["yield"].strip()}
    with AskTell(log_ds, [50, 7, 0], journal=folder / "campaign.jsonl", **CAMPAIGN) as run:
        while done := [trial for trial in run.ask(8) if trial.number in entries]:
            for trial in done:
                entry = entries[trial.number].strip()
                run.tell(trial, EvaluationFailed(entry) if entry == "failed" else -float(entry))
        wells = [[t.number, *t.x[:2], CATALYSTS[int(t.x[2])], ""] for t in run.ask(8)]
        if not wells:
            return None, run.result
        write(plate := folder / f"plate_{len(plates) + 1:02}.csv", wells)
        return plate, run.result if entries else None


def true_yield(temperature, ph, catalyst):
    peak, best_temperature, best_ph = [(70, 75, 6), (88, 62, 8.2), (55, 45, 7)][int(catalyst)]
    return peak * np.exp(-(((temperature - best_temperature) / 30) ** 2 + (ph - best_ph) ** 2 / 6))


def pretend(plate, rng):
    wells = [list(well.values()) for well in read(plate)]
    for well in wells:
        truth = true_yield(float(well[1]), float(well[2]), CATALYSTS.index(well[3]))
        well[4] = f"{rng.normal(truth, CAMPAIGN['noise_sd']):.1f}"
    write(plate, wells)


folder, rng = Path(sys.argv[1]), np.random.default_rng(0)
folder.mkdir(exist_ok=True)
plate, result = next_plate(folder)
while plate and "--pretend" in sys.argv:
    pretend(plate, rng)
    plate, result = next_plate(folder)
if result is not None and result.fun < np.inf:
    temperature, ph, catalyst = result.x
    print(f"Best so far: {temperature:.0f} °C, pH {ph:.1f}, {CATALYSTS[int(catalyst)]}")
    print(f"Its yield is about {-result.fun:.1f} ± {result.fun_stderr:.1f}%")
print(f"Run {plate}" if plate else "The campaign is over.")
