"""What the dfo solvers share: outputs, results, journals, and measures of stationarity.

The parts for writing a solver are in `dfo_core.engine`.
"""

import sys

import lazy_loader

from dfo_core import _former_modules

# The public names are listed in __init__.pyi and load on first use, so that a worker process
# starts without SciPy, in a quarter of the time.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

sys.modules.update({f"{__name__}.{name}": _former_modules for name in _former_modules.NAMES})
