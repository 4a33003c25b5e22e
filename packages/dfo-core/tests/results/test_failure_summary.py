"""The count of failures in a message, and their kinds."""

import numpy as np

from dfo_core._evaluations.table import Origin, Row, Table
from dfo_core._problem.failures import FailureGroups
from dfo_core._results.failure_summary import FailureSummary


def test_stand_ins_count_from_when_they_are_recognised():
    table = Table(1)
    summary = FailureSummary(table, table.paid, "evaluations")

    def add(failure):
        table.pay(table.add(Row(np.zeros(1), 1.0, np.empty(0), failure, 1, True), Origin.RUN))

    for failure in (None, "no mesh", None):
        add(failure)
    assert summary.describe() == " 1 of 3 evaluations failed: no mesh."
    add(None)
    table.discarded |= {2: "huge", 3: "huge"}
    assert summary.describe() == (
        " 3 of 4 evaluations failed, 2 of them for the commonest reason: huge."
        " The last 3 all failed."
    )


def grouped(*texts):
    groups = FailureGroups()
    for place, text in enumerate(texts):
        groups.add(place, text)
    return groups.commonest_first()


def test_reasons_that_differ_only_in_a_measurement_are_one():
    texts = (
        "no step at t=0.5",
        "status 1",
        "no step at t=1e-3",
        "status 2",
        "out1: nan",
        "out2: nan",
    )
    assert [group.places for group in grouped(*texts)] == [[0, 2], [1], [3], [4], [5]]


def test_no_failure_is_put_down_to_the_error_code_of_another():
    def remark(*codes):
        return grouped(*(f"step 3: error {code}" for code in codes))[0].others

    assert remark(17, 17) == ""
    assert remark(17, 99, 17, 99) == " (others have 99)"
    assert remark(*range(9)) == " (others have 1, 2, 3, ...)"
