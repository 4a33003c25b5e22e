"""The fault injection's audit notices each kind of harm that it is there to find."""

import pytest

from benchmarks.faults import simulator
from benchmarks.faults.audit import Audit
from benchmarks.faults.scenarios import Scenario
from toy_solvers import compass


class Toy(Scenario):
    def __init__(self):
        super().__init__(0)
        self.has_failures = False

    def undisturbed(self):
        return compass(self.true_value, simulator.START, maxfev=12)


@pytest.mark.parametrize(
    ("harm", "findings"),
    [
        (None, set()),
        ("record dropped", {"lost", "other answer"}),
        ("paid again", {"lost"}),
        ("value changed", {"wrong value", "other answer"}),
        ("cut short", {"other answer"}),
    ],
)
def test_the_audit_finds_the_harm(tmp_path, harm, findings):
    journal = tmp_path / "run.jsonl"
    (tmp_path / "calls").touch(), (tmp_path / "gate").write_text("999")
    audit = Audit(Toy(), tmp_path, journal)

    def fun(x):
        return simulator.function(tmp_path, 0, False, x) + 1e-9 * (harm == "value changed")

    for maxfev in (6, 11 if harm == "cut short" else 12):
        audit.begin_attempt()
        if harm == "paid again":
            journal.unlink(missing_ok=True)
        result = compass(fun, simulator.START, maxfev=maxfev, journal=journal)
        if harm == "record dropped" and maxfev == 12:
            *kept, _, ending = journal.read_text().splitlines(True)
            assert '"result"' in ending
            journal.write_text("".join(kept))
        audit.end_attempt(result, [], is_disk_full=False)
    audit.judge(result)
    assert set(audit.faults) == findings
