"""The count of failures in a message."""

import numpy as np

from dfo_core._results.failure_summary import FailureSummary
from dfo_core._results.history import Records


def test_stand_ins_count_from_when_they_are_recognised():
    records, summary, discarded = Records(1), FailureSummary("evaluations"), {}
    for failure in (None, "no mesh", None):
        records.append(np.zeros(1), 1.0, 0.0, np.empty(0), failure)
    assert summary.describe(records, discarded) == " 1 of 3 evaluations failed: no mesh."
    records.append(np.zeros(1), 1.0, 0.0, np.empty(0), None)
    discarded |= {2: "huge", 3: "huge"}
    assert summary.describe(records, discarded) == (
        " 3 of 4 evaluations failed, 2 of them for the commonest reason: huge."
        " The last 3 all failed."
    )
