"""Any PyTorch optimizer, kept on constraints. Needs the extra `torch`."""

from itsqp_exp.torch.backend import ConstraintWarning, Report
from itsqp_exp.torch.optimizer import ConstrainedOptimizer

__all__ = ["ConstrainedOptimizer", "ConstraintWarning", "Report"]
