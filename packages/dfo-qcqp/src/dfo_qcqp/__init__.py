"""Safe zeroth-order optimisation: no sample violates a constraint."""

from dfo_qcqp._szo_qq import szo_qq

__all__ = ["szo_qq"]
