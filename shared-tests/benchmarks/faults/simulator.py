"""The simulator under fault injection, as a function and as a program. It needs no library.

Its folder has a log of calls. A call waits while its count has reached the number in `gate`, and
fails while there is a file `down`.
"""

import math
import os
import sys
import time
import zlib

START = (0.25, -0.5, 0.125)


def true_value(x, seed, has_failures):
    """Raises `ArithmeticError` at an eighth of all points if it `has_failures`."""
    if has_failures and tuple(x) != START and zlib.crc32(repr(x).encode()) % 8 == 0:
        raise ArithmeticError("no mesh")
    return sum(math.sqrt(1 + (v - 2 * math.sin(seed + i)) ** 2) / (1 + i) for i, v in enumerate(x))


def simulate(x, folder, seed, has_failures):
    x = [float(v) for v in x]
    note(folder, "start", x)
    count = sum(event == "start" for event, _, _ in events(folder))
    while count >= int(_read(folder, "gate")):
        time.sleep(0.002)
    if os.path.exists(os.path.join(folder, "down")):
        note(folder, "refused", x)
        raise ArithmeticError("no licence")
    time.sleep(0.002)
    try:
        value = true_value(x, seed, has_failures)
    except ArithmeticError:
        note(folder, "failed", x)
        raise
    note(folder, "done", x)
    return value


def function(folder, seed, has_failures, x):
    from dfo_core import EvaluationFailed  # noqa: PLC0415  (the program does without)

    try:
        return simulate(x, folder, seed, has_failures)
    except ArithmeticError as error:
        raise EvaluationFailed(str(error)) from None


def note(folder, event, x=()):
    with open(os.path.join(folder, "calls"), "a") as log:
        log.write(f"{event} {os.getpid()} {' '.join(map(repr, x))}\n")


def events(folder):
    """Each with its process and its point."""
    lines = (line.split() for line in _read(folder, "calls").split("\n")[:-1])
    return [(event, int(pid), tuple(map(float, x))) for event, pid, *x in lines]


def _read(folder, name):
    with open(os.path.join(folder, name)) as file:
        return file.read()


if __name__ == "__main__":
    with open(sys.argv[-1]) as file:
        point = file.read().split()[: len(START)]
    try:
        print(repr(simulate(point, sys.argv[1], *map(int, sys.argv[2:4]))))
    except ArithmeticError as error:
        sys.exit(str(error))
