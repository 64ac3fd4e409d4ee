"""What every admissible stress offers, and the kind that comes from a local displacement."""

import abc
import functools
import zlib
from collections.abc import Callable, Sequence

import dolfinx
import numpy as np

from .._expressions.graph import Evaluator
from .._expressions.points import Region
from .._expressions.projection import Projection
from .._mesh.reference import along_nodes
from .._mesh.shared import discontinuous_function
from .._problem.energy import strain_energies
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.residual import stress_nodes
from .._runtime import batches

# Evaluates a stress at cells, values of t and facet points: (n, cones, t, points, components, dim).
OnCones = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class CellStress(abc.ABC):
    """The admissible stress less the finite element stress, σ̂ - σ_h, on the owned cells.

    Attributes:
        values: a row per cell, on which the stress depends linearly.
        shortfall: why the stress is not exactly in equilibrium inside its cells; None if it is.
        degree: the degree of its tractions, if it has no `shortfall`.
        follows_material: whether its norms hold for the material as it varies inside cells, and
            not only for the mean.
    """

    follows_material = False

    shortfall: str | None
    degree: int

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    @abc.abstractmethod
    def measure(self, values: np.ndarray) -> np.ndarray:
        """Give each owned cell's complementary energy norm of the stress with these values."""

    def combined_distances(
        self, weight: float, other: "CellStress", other_weight: float
    ) -> np.ndarray:
        """Give the `distances` of a linear combination with a stress of the same cell solver."""
        return self.measure(weight * self.values + other_weight * other.values)

    @property
    def guess(self) -> Projection | None:
        """A first part of it that was fixed before its tractions were chosen, if there is one."""
        return None

    def traction_moments(self) -> np.ndarray:
        """Give an exact stress's traction moments: (owned cells, facets, facet nodes, m)."""
        raise NotImplementedError

    @abc.abstractmethod
    def to_function(self, loading: Loading, zones: Sequence["CellStress"]) -> dolfinx.fem.Function:
        """Give σ̂ itself, with the exact stresses of nested zones in its place there. Collective."""

    @functools.cached_property
    def distances(self) -> np.ndarray:
        """The norm ‖σ̂ - σ_h‖ on each owned cell."""
        return self.measure(self.values)

    @property
    def model_distances(self) -> np.ndarray:
        """The `distances` in the energy that the cell solver minimises, which may be simpler."""
        return self.distances


def create_stress_function(
    msh: dolfinx.mesh.Mesh, components: int, degree: int, name: str
) -> dolfinx.fem.Function:
    """Make a discontinuous tensor field, or a vector field for the flux of a scalar problem."""
    dim = msh.geometry.dim
    shape = (dim,) if components == 1 else (dim, dim)
    return discontinuous_function(msh, degree, shape, name)


def remember_exact_values(function: dolfinx.fem.Function, on_cones: OnCones) -> None:
    """Note that a Function is only the projection of a stress that is no polynomial."""
    function._cre_exact = on_cones, zlib.crc32(function.x.array)


def exact_values(function: dolfinx.fem.Function) -> OnCones | None:
    """Give the stress that a Function is the projection of, unless its values have changed."""
    on_cones, checksum = getattr(function, "_cre_exact", (None, None))
    return on_cones if checksum == zlib.crc32(function.x.array) else None


def stress_of(loading: Loading, values: np.ndarray, degree: int, name: str) -> dolfinx.fem.Function:
    """Give the stress of nodal displacements, less the loading's prestress. Collective."""
    model, mesh = loading.model, loading.model.mesh
    rows = stress_nodes(model, loading.load, model.field(values, degree))
    nodes = [node for row in rows for node in row]
    is_exact = all(node.degree is not None and node.degree <= degree for node in nodes)
    stress_degree = max(node.degree or 0 for node in nodes) if is_exact else degree
    function = create_stress_function(mesh.msh, model.components, stress_degree, name)
    space = function.function_space
    points, evaluate, cells = space.element.basix_element.points, Evaluator(nodes), Region(mesh)
    array = function.x.array.reshape(-1, len(nodes))
    for batch in batches(mesh.num_owned, 16384 / len(points)):
        array[space.dofmap.list[batch]] = evaluate(cells.points(batch, points[None]))
    function.x.scatter_forward()
    return function


class DisplacementStress(CellStress):
    """The stress C ε(e) of a displacement e in each cell: the paper's equations (29) and (30).

    `values` are the nodal values of e.
    """

    shortfall = (
        "the local problems are solved for a displacement of higher degree, so the estimate "
        "bounds only the distance to the solution of that degree. cre.estimate is strict."
    )

    def __init__(self, model: CellModel, values: np.ndarray, degree: int) -> None:
        super().__init__(values)
        self._model, self._degree = model, degree

    def measure(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(strain_energies(self._model, values, self._degree), 0))

    def to_function(self, loading: Loading, zones: Sequence[CellStress]) -> dolfinx.fem.Function:
        model = self._model
        embedding = model.reference.embedding(self._degree, model.degree)
        whole = along_nodes(embedding, loading.solution.values[model.mesh.owned]) + self.values
        return stress_of(loading, whole, self._degree, "admissible_stress")
