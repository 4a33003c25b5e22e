"""A simulator that knows nothing of dfo: `python external_truss.py POINT_FILE`.

It analyses Svanberg's two-bar truss. The file holds the bars' cross-section and half the distance
between the supports. It prints a log, then the weight and each bar's excess of stress.
"""

import math
import sys

with open(sys.argv[-1]) as file:
    area, half_span = map(float, file.read().split())
print(f"truss: 2 bars of area {area:.3f}")
if half_span < 0.15:
    sys.exit("the supports are too close: singular stiffness matrix")

length = math.hypot(1, half_span)
stresses = [0.124 * length * (8 + side / half_span) / area for side in (1, -1)]
print(area * length, *(stress - 1 for stress in stresses))
