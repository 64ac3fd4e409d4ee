"""What every admissible stress offers, and the kind that comes from a local displacement."""

import abc
import functools
import zlib
from collections.abc import Callable, Sequence

import dolfinx
import numpy as np

from .._expressions.graph import Evaluator
from .._expressions.points import Region
from .._mesh.reference import along_nodes
from .._mesh.shared import discontinuous_function
from .._problem.energy import strain_energies
from .._problem.problem import Problem
from .._problem.residual import stress_nodes
from .._runtime import batches

# Gives (n, cones, t, facet points, components, dim) for some cells, values of t and facet points.
OnCones = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class CellStress(abc.ABC):
    """σ̂ - σ_h on the owned cells.

    Attributes:
        values: a row per cell, on which the stress depends linearly.
        shortfall: why the stress is not exactly in equilibrium inside its cells; None if it is.
        degree: that of the tractions of a stress that is.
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
        """(owned cells,): the complementary energy norms of a stress of the same kind."""

    def combined_distances(
        self, weight: float, other: "CellStress", other_weight: float
    ) -> np.ndarray:
        """`distances` of a linear combination with another stress of the same cell solver."""
        return self.measure(weight * self.values + other_weight * other.values)

    def traction_moments(self) -> np.ndarray:
        """(owned cells, facets, facet nodes, components), if there is no `shortfall`."""
        raise NotImplementedError

    @abc.abstractmethod
    def to_function(self, zones: Sequence["CellStress"] = ()) -> dolfinx.fem.Function:
        """σ̂ itself, with the exact stresses of nested zones in its place there. Collective."""

    @functools.cached_property
    def distances(self) -> np.ndarray:
        """(owned cells,): ‖σ̂ - σ_h‖."""
        return self.measure(self.values)

    @property
    def model_distances(self) -> np.ndarray:
        """The same in the energy that its cell solver minimises, which may be a simpler one."""
        return self.distances


def create_stress_function(
    msh: dolfinx.mesh.Mesh, components: int, degree: int, name: str
) -> dolfinx.fem.Function:
    """A discontinuous tensor field, or a vector field for the flux of a scalar problem."""
    dim = msh.geometry.dim
    shape = (dim,) if components == 1 else (dim, dim)
    return discontinuous_function(msh, degree, shape, name)


def remember_exact_values(function: dolfinx.fem.Function, on_cones: OnCones) -> None:
    """Note that a Function is only the projection of a stress that is no polynomial."""
    function._cre_exact = on_cones, zlib.crc32(function.x.array)


def exact_values(function: dolfinx.fem.Function) -> OnCones | None:
    """That stress, unless the Function's values have been changed since."""
    on_cones, checksum = getattr(function, "_cre_exact", (None, None))
    return on_cones if checksum == zlib.crc32(function.x.array) else None


def stress_of(problem: Problem, values: np.ndarray, degree: int, name: str) -> dolfinx.fem.Function:
    """The stress of a (cells, nodes, components) displacement, prestress included. Collective."""
    mesh = problem.mesh
    rows = stress_nodes(problem, problem.load, problem.field(values, degree))
    nodes = [node for row in rows for node in row]
    is_exact = all(node.degree is not None and node.degree <= degree for node in nodes)
    stress_degree = max(node.degree or 0 for node in nodes) if is_exact else degree
    function = create_stress_function(mesh.msh, problem.components, stress_degree, name)
    space = function.function_space
    points, evaluate, cells = space.element.basix_element.points, Evaluator(nodes), Region(mesh)
    array = function.x.array.reshape(-1, len(nodes))
    for batch in batches(mesh.num_owned, 16384 / len(points)):
        array[space.dofmap.list[batch]] = evaluate(cells.points(batch, points[None]))
    function.x.scatter_forward()
    return function


class DisplacementStress(CellStress):
    """C ε(e) for a displacement e in each cell, as in the paper's equations (29) and (30).

    `values` are the nodal values of e.
    """

    shortfall = (
        "the local problems are solved for a displacement of higher degree, so the estimate "
        "bounds only the distance to the solution of that degree. cre.estimate is strict."
    )

    def __init__(self, problem: Problem, values: np.ndarray, degree: int) -> None:
        super().__init__(values)
        self._problem, self._degree = problem, degree

    def measure(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(strain_energies(self._problem, values, self._degree), 0))

    def to_function(self, zones: Sequence[CellStress] = ()) -> dolfinx.fem.Function:
        problem = self._problem
        embedding = problem.reference.embedding(self._degree, problem.degree)
        whole = along_nodes(embedding, problem.solution.values[problem.mesh.owned]) + self.values
        return stress_of(problem, whole, self._degree, "admissible_stress")
