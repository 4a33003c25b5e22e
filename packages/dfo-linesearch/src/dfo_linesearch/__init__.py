"""Derivative-free line-search solvers: cheap per evaluation, and usable at many variables."""

from dfo_linesearch._lam import lam
from dfo_linesearch._log_dfl import log_dfl

__all__ = ["lam", "log_dfl"]
