"""The number that is asked of a stress or a displacement: a component, a length, an eigenvalue.

Each takes the field as a vector s: a stress in `strain_basis`, or the solution's components. The
last two are convex, so their tangent at the computed s bounds them from below. The other
directions enter the upper bound only, and in second order unless two eigenvalues meet.
"""

import abc
from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .._expressions.graph import Node, total_of
from .._expressions.leaves import Field
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.residual import stress_nodes
from .requests import Component, PointRequest


class Measure(abc.ABC):
    """A function f(s).

    Attributes:
        name: what notes call it, with {} for the field that it is taken of.
        title: what a summary calls it.
        least: the least value that it can have.
    """

    name: str
    title: str
    least = -np.inf

    @abc.abstractmethod
    def __call__(self, s: np.ndarray) -> np.ndarray:
        """Evaluate f on (..., m) vectors."""

    @abc.abstractmethod
    def rows(self, s: np.ndarray) -> np.ndarray:
        """Give (k, m) linear functions that determine f. The first is its tangent at this s."""

    @abc.abstractmethod
    def ends(self, intervals: np.ndarray) -> tuple[float, float]:
        """Bounds of f, from the (k, 2) ends of those functions."""


class Entry(Measure):
    """f = row · s."""

    def __init__(self, row: np.ndarray, name: str = "", title: str = "") -> None:
        self._row, self.name, self.title = row, name, title

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return s @ self._row

    def rows(self, s: np.ndarray) -> np.ndarray:
        return self._row[None]

    def ends(self, intervals: np.ndarray) -> tuple[float, float]:
        return float(intervals[0, 0]), float(intervals[0, 1])


class Length(Measure):
    """f = |A s|."""

    least = 0.0

    def __init__(self, matrix: np.ndarray, name: str, title: str) -> None:
        self.title = title
        _, sizes, axes = np.linalg.svd(matrix, full_matrices=False)
        self._matrix, self.name = (sizes[:, None] * axes)[sizes > 1e-15 * sizes[0]], name

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return np.linalg.norm(s @ self._matrix.T, axis=-1)

    def rows(self, s: np.ndarray) -> np.ndarray:
        image = self._matrix @ s
        frame = np.linalg.qr(image[:, None], mode="complete")[0].T
        return (frame if frame[0] @ image >= 0 else -frame) @ self._matrix

    def ends(self, intervals: np.ndarray) -> tuple[float, float]:
        nearest = np.clip(0, intervals[:, 0], intervals[:, 1])
        return float(np.linalg.norm(nearest)), float(np.linalg.norm(np.abs(intervals).max(axis=1)))


class LargestEigenvalue(Measure):
    """f = λ_max(Σ s_k T_k), for (m, 3, 3) symmetric tensors T."""

    _ROWS, _COLUMNS = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)

    def __init__(self, tensors: np.ndarray, name: str) -> None:
        self._tensors, self.name, self.title = tensors, name, "largest principal stress"

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(np.tensordot(s, self._tensors, 1))[..., -1]

    def rows(self, s: np.ndarray) -> np.ndarray:
        axes = np.linalg.eigh(np.tensordot(s, self._tensors, 1))[1][:, ::-1]
        return (axes.T @ self._tensors @ axes)[:, self._ROWS, self._COLUMNS].T

    def ends(self, intervals: np.ndarray) -> tuple[float, float]:
        # xᵀ T x ≤ |x|ᵀ M |x|, if M has the upper ends on its diagonal and the sizes off it.
        majorant = np.zeros((3, 3))
        majorant[self._COLUMNS, self._ROWS] = np.abs(intervals).max(axis=1)
        majorant[np.diag_indices(3)] = intervals[:3, 1]
        return float(intervals[:3, 0].max()), float(np.linalg.eigvalsh(majorant)[-1])


def _value_measure(model: CellModel, component: Component) -> Measure:
    """Give the measure of the solution that the user names."""
    count = model.components
    if component is None and count > 1:
        return Length(np.eye(count), "the length of {} displacement", "displacement")
    axis = component or 0
    if not isinstance(axis, int) or axis >= count:
        raise InputError(f"component is {component}, but uh has only {count}. Count from 0.")
    name = "{} solution" if count == 1 else f"the {'xyz'[axis]} component of {{}} displacement"
    title = "value" if count == 1 else f"displacement along {'xyz'[axis]}"
    return Entry(np.eye(count)[axis], name, title)


def _stress_measure(model: CellModel, component: Component, out_of_plane: float | None) -> Measure:
    """Give the measure of the stress that the user names."""
    basis, dim = model.material.basis, model.mesh.dim
    if out_of_plane is not None and (dim == 3 or model.components == 1):
        raise InputError("out_of_plane is for elasticity in 2D only. Leave it out.")
    if model.components == 1:
        if component is None:
            return Length(np.eye(dim), "the length of {} flux k grad(u)", "flux")
        if not isinstance(component, int) or component >= dim:
            raise InputError(
                f"A scalar problem has a flux, and no stress {component!r}. Give an axis from 0 "
                f"to {dim - 1} as the component, or none for the flux's length."
            )
        axis = "xyz"[component]
        name = f"the {axis} component of {{}} k grad(u)"
        return Entry(basis[:, 0, component], name, f"k grad(u) along {axis}")
    if isinstance(component, tuple) and max(component) < dim:
        i, j = component
        symbol = f"σ_{'xyz'[i]}{'xyz'[j]}"
        return Entry(basis[:, i, j], f"{symbol} of {{}} stress", f"stress {symbol}")
    if isinstance(component, tuple | int):
        raise InputError(
            f"A component of this stress is a pair of axes from 0 to {dim - 1}, such as (1, 1), "
            f"not {component}."
        )
    tensors, aside = np.zeros((len(basis), 3, 3)), ""
    tensors[:, :dim, :dim] = basis
    if dim == 2:
        if out_of_plane is None:
            raise InputError(
                "A 2D form does not tell plane stress from plane strain, and von Mises and the "
                "principal stresses depend on that. Pass out_of_plane, which is "
                "σ_zz / (σ_xx + σ_yy): 0 for plane stress, and ν for plane strain."
            )
        tensors[:, 2, 2] = out_of_plane * np.trace(basis, axis1=1, axis2=2)
        aside = f", with σ_zz = {out_of_plane:g} (σ_xx + σ_yy)," if out_of_plane else ""
    if component == "max_principal":
        return LargestEigenvalue(tensors, f"the largest principal value{aside} of {{}} stress")
    deviators = tensors - np.trace(tensors, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
    matrix = np.sqrt(1.5) * deviators.reshape(len(basis), 9).T
    return Length(matrix, f"the von Mises value{aside} of {{}} stress", "von Mises stress")


def in_strain_basis(model: CellModel, tensor: Sequence[Sequence[Node]]) -> list[Node]:
    """Give the vector s of a stress that is indexed by component and axis."""
    return [
        total_of(tensor[i][j] * unit[i, j] for i, j in np.argwhere(unit))
        for unit in model.material.basis
    ]


def field_nodes(loading: Loading, solution: Field, is_stress: bool) -> list[Node]:
    """Give the vector s of a solution under a loading's prestress."""
    model = loading.model
    if is_stress:
        return in_strain_basis(model, stress_nodes(model, loading.load, solution))
    return [solution.node(i) for i in range(model.components)]


def measure_of(model: CellModel, request: PointRequest) -> Measure:
    """Give the measure that the user names."""
    if request.is_stress:
        return _stress_measure(model, request.component, request.out_of_plane)
    return _value_measure(model, request.component)
