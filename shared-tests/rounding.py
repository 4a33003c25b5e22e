"""Runs the tests with their rounding disturbed, to find those that pass only on one lucky path.

As a plugin, it gives pytest the option `--nudge SEED`, which moves each solver's start by a few
units in the last place. As a script, it runs pytest for some seeds and each kernel of OpenBLAS.
"""

import argparse
import os
import random
import subprocess
import sys

import pytest

MOST_ULPS = 4
# Each kernel of OpenBLAS for x86, and NumPy's name for the instructions that it needs.
KERNELS = {"Nehalem": "SSE42", "Sandybridge": "AVX", "Haswell": "AVX2", "SkylakeX": "AVX512_SKX"}


def pytest_addoption(parser):
    parser.addoption("--nudge", type=int, metavar="SEED", help="move the starts by a few ulps")


def pytest_configure(config):
    config.addinivalue_line("markers", "exact_start(reason): --nudge leaves its starts alone")
    if (seed := config.getoption("nudge")) is not None:
        config.pluginmanager.register(Nudger(seed))


class Nudger:
    """Stands in for `dfo_core.engine.solve`, which the solvers import after this is made.

    The tests' toy solvers keep their starts: their arithmetic is exact.
    """

    def __init__(self, seed):
        from dfo_core import engine  # noqa: PLC0415
        from solvers import ROWS  # noqa: PLC0415

        self.seed, self.is_on = seed, True
        solve, names = engine.solve, {row.name for row in ROWS}

        def nudged_solve(method, fun, x0, args, options):
            if self.is_on and method.name in names:
                x0 = nudged(x0, options, seed)
            return solve(method, fun, x0, args, options)

        engine.solve = nudged_solve

    def pytest_report_header(self):
        kernel = os.environ.get("OPENBLAS_CORETYPE", "the default")
        return f"starts nudged with seed {self.seed}; BLAS kernel: {kernel}"

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self, item):
        marker = item.get_closest_marker("exact_start")
        assert marker is None or marker.args, "exact_start needs a reason"
        self.is_on = marker is None


def nudged(x0, options, seed):
    """Move each entry of `x0` by a few ulps, unless it is zero, on a grid or not inside its bounds.

    The move depends on the seed and the entry's binary digits alone. So equal starts stay equal,
    and so do symmetries and scalings by powers of two. Bad input is passed on as it is.
    """
    import numpy as np  # noqa: PLC0415

    try:
        x = np.asarray(x0)
        if x.dtype.kind not in "iuf" or not np.isfinite(x).all():
            return x0
        x, bounds = x.astype(float), options.get("bounds")
        ulps = [_ulps(seed, digits) for digits in np.frexp(np.abs(x))[0].ravel().tolist()]
        moved, stays = x + np.spacing(x) * np.reshape(ulps, x.shape), x == 0
        if bounds is not None:
            sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else np.array(bounds, float).T
            stays = stays | (np.minimum(x, moved) <= sides[0]) | (np.maximum(x, moved) >= sides[1])
        for keyword in ("integrality", "granularity"):
            if options.get(keyword) is not None:
                stays = stays | np.asarray(options[keyword], bool)
        return np.where(stays, x, moved).reshape(x.shape)
    except (TypeError, ValueError, IndexError):
        return x0


def _ulps(seed, digits):
    rng = random.Random(f"{seed} {digits}")
    return rng.choice([-1, 1]) * rng.randint(1, MOST_ULPS)


def kernels():
    """The kernels that this processor can run. On other processors than x86, only the default."""
    from numpy._core._multiarray_umath import __cpu_features__  # noqa: PLC0415

    return [name for name, needs in KERNELS.items() if __cpu_features__.get(needs)] or [None]


def main():
    parser = argparse.ArgumentParser(epilog="Other arguments go to pytest.", allow_abbrev=False)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    arguments, for_pytest = parser.parse_known_args()
    failed = []
    for seed in arguments.seeds:
        for kernel in kernels():
            setting = {"OPENBLAS_CORETYPE": kernel} if kernel else {}
            options = ["--nudge", str(seed), *for_pytest]
            words = " ".join([*map("=".join, setting.items()), "pytest", *options])
            print(words, flush=True)
            command = [sys.executable, "-m", "pytest", "-q", *options]
            if subprocess.run(command, env=os.environ | setting, check=False).returncode:
                failed.append(words)
    return "\n".join(["These failed:", *failed]) if failed else 0


if __name__ == "__main__":
    sys.exit(main())
