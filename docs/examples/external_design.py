"""Find the lightest truss, with a separate program as the simulator. The least weight is 1.5087."""

import sys
from pathlib import Path

from dfo_core import Command
from dfo_directsearch import log_ds

simulator = Path(__file__).with_name("external_truss.py")
simulate = Command([sys.executable, simulator], "OBJ PB PB", timeout=60)
result = log_ds(simulate, [2.0, 0.2], bounds=[(0.2, 4), (0.1, 1.6)], tol=1e-4)

print(result)
print("\nArea {:.3f}, half span {:.3f}".format(*result.x))
for evaluation in result.history:
    if evaluation.failure:
        print(f"Failed at {evaluation.x}: {evaluation.failure}")
