"""What surrounds every public call: progress, agreement between ranks, and tidying up."""

from . import options
from .call import running
from .progress import batches, phase, report, say
from .ranks import free_solvers, private_comm

__all__ = [
    "batches",
    "free_solvers",
    "options",
    "phase",
    "private_comm",
    "report",
    "running",
    "say",
]
