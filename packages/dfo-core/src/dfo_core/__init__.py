"""What the dfo solvers share: outputs, results, journals, and measures of stationarity.

The parts for writing a solver are in `dfo_core.engine`.
"""

import lazy_loader

# The public names are listed in __init__.pyi and load on first use, so that a worker process
# starts without SciPy, in a quarter of the time.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
