"""A simulator that knows nothing of dfo: `python3 simulate.py DECK`.

It analyses an aluminium heat sink with straight fins in a duct, and prints a log.
"""

import math
import sys

AIR_DENSITY, AIR_CAPACITY, AIR_CONDUCTIVITY, AIR_VISCOSITY = 1.16, 1007, 0.0263, 1.59e-5
METAL_DENSITY, METAL_CONDUCTIVITY = 2700, 200
SI = {"mm": 1e-3, "l/s": 1e-3}


def analyse(width, length, base, heat, air, fins, thickness, height, flow):
    gap = (width - fins * thickness) / (fins - 1)
    if gap < 1e-3:
        sys.exit(f"error: the gap between the fins is {1e3 * gap:.2f} mm, too narrow to mesh")
    speed = flow / ((fins - 1) * gap * height)
    # Laminar flow between plates, from developing to fully developed.
    reynolds = speed * gap**2 / (AIR_VISCOSITY * length)
    developing = 0.59 * math.sqrt(reynolds + 3.65 * math.sqrt(reynolds))
    film = (developing**3 + 3.77**3) ** (1 / 3) * AIR_CONDUCTIVITY / gap
    fin = height * math.sqrt(2 * film / (METAL_CONDUCTIVITY * thickness))
    area = (fins - 1) * length * (2 * height * math.tanh(fin) / fin + gap)
    capacity = AIR_DENSITY * AIR_CAPACITY * flow
    conductance = -capacity * math.expm1(-film * area / capacity)
    loss = AIR_DENSITY * speed**2 / 2 * (1.2 + 24 / reynolds)
    return {
        "gap": (1e3 * gap, "mm"),
        "mass": (1e3 * METAL_DENSITY * length * (width * base + fins * thickness * height), "g"),
        "chip temperature": (air + heat / conductance, "C"),
        "fan power": (loss * flow, "W"),
    }


if __name__ == "__main__":
    with open(sys.argv[1]) as deck:
        rows = [line.split() for line in deck]
    given = {row[0]: float(row[1]) * SI.get(row[-1], 1) for row in rows}
    print(f"heat sink with {given['fins']:.0f} fins")
    for name, (value, unit) in analyse(**given).items():
        print(f"  {name} = {value} {unit}")
