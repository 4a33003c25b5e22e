"""Safe zeroth-order optimisation: no sample violates a constraint."""

from dfo_qcqp._estimate_constants import estimate_constants
from dfo_qcqp._szo_qq import szo_qq

__all__ = ["estimate_constants", "szo_qq"]
