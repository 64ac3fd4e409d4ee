"""Bounds on the discretisation error of DOLFINx solutions, by the constitutive relation error."""

try:
    from mpi4py import MPI as _MPI  # noqa: F401  (some builds of PETSc need it loaded first)

    import dolfinx as _dolfinx  # noqa: F401
    import petsc4py as _petsc4py  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"dolfinx_cre needs DOLFINx with petsc4py, but importing it failed: {error}. Activate "
        "the environment that has it (conda, Docker, Spack or Debian), or install fenics-dolfinx "
        "from conda-forge. On Linux x86-64 with Python 3.12 or later, the extra "
        "dolfinx-cre[wheels] installs a third party's build with pip."
    ) from error

from . import _compat, outputs  # noqa: F401  (the first refuses an old DOLFINx before all else)
from ._adapt.history import Adaptation, Step
from ._adapt.loop import adapt
from ._adapt.marking import mark
from ._calls import bound_output, estimate, hot_spots
from ._errors import CREError, CREWarning, InputError, UnsupportedError
from ._estimators.paper import EESPT, EET, SPET
from ._model import LoadCase, Model
from ._outputs.result import OutputBound, PointBound
from ._reference.admissibility import Admissibility, check_admissibility
from ._reference.overkill import Reference, reference_error
from ._report.plotting import plot
from ._report.review import report
from ._report.table import Comparison, compare
from ._result import FacetTractions, Result
from ._runtime.version import __version__ as __version__

__all__ = [
    "EESPT",
    "EET",
    "SPET",
    "Adaptation",
    "Admissibility",
    "CREError",
    "CREWarning",
    "Comparison",
    "FacetTractions",
    "InputError",
    "LoadCase",
    "Model",
    "OutputBound",
    "PointBound",
    "Reference",
    "Result",
    "Step",
    "UnsupportedError",
    "adapt",
    "bound_output",
    "check_admissibility",
    "compare",
    "estimate",
    "hot_spots",
    "mark",
    "outputs",
    "plot",
    "reference_error",
    "report",
]
