"""The material tensor: its checks, its values, and bounds of it where it varies inside cells."""

import copy
import functools

import numpy as np

from .._errors import InputError, UnsupportedError, refuse_anywhere
from .._expressions.definiteness import least_eigenvalues, polynomial_below_eigenvalues
from .._expressions.graph import ZERO, Evaluator, common_degree, total_of
from .._expressions.identities import antisymmetric_part, obeys
from .._expressions.points import Points, Region
from .._kernels.small import fold, inverse_roots
from .._mesh.cells import Cells
from .._mesh.geometry import Selection
from .._runtime import batches
from .integrand import Terms
from .strains import strain_basis

_SAMPLING_RULE = 4
_ASYMMETRY = 1e-11


class Material:
    """The tensor C in a(u, v) = ∫ C grad u : grad v + …, as a matrix in the strain basis.

    Attributes:
        degree: its degree on the reference cell, or None if it is no polynomial.
        varies: whether it changes inside cells.
        mean: (cells, strains, strains), or a single matrix (1, …) for the whole mesh.
    """

    def __init__(self, mesh: Cells, components: int, terms: Terms) -> None:
        self.mesh, self.components = mesh, components
        self.basis = strain_basis(mesh.dim, components)
        slots = [(i, j) for i in range(components) for j in range(mesh.dim)]
        full = [terms.get((test, trial), ZERO) for test in slots for trial in slots]
        self._full, flat = full, self.basis.reshape(len(self.basis), -1)
        self._to_strains = np.kron(flat, flat)
        self._entries = [
            total_of(full[k] * row[k] for k in np.flatnonzero(row)) for row in self._to_strains
        ]
        self._evaluate = Evaluator(self._entries)
        self.degree = common_degree(full)
        self.varies = self.degree != 0
        if all(node.kind == "number" for node in full):
            samples = np.array([[[node.payload for node in full]]])
            self.mean, fault = self._inspect(samples, np.ones(1))
            faults = [] if fault is None else [(*fault[1:], "")]
        else:
            points, weights = mesh.reference.rule(_SAMPLING_RULE if self.varies else 0)
            self.mean, faults = np.empty((mesh.count, len(flat), len(flat))), []
            evaluate = Evaluator(full)
            for batch in batches(mesh.count, 4096 / len(points)):
                samples = evaluate(Points(mesh, batch, points[None]))
                self.mean[batch], fault = self._inspect(samples, weights / weights.sum())
                if fault is not None:
                    faults.append((*fault[1:], f" at {mesh.place(batch.start + fault[0])}"))
                    break
        for kind in (InputError, UnsupportedError):
            texts = [text.format(place) for found, text, place in faults if found is kind]
            refuse_anywhere(mesh.comm, kind, texts[0] if texts else None)

    def _inspect(self, samples: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, tuple | None]:
        """Average (n, q, full entries) samples, and find the first fault: cell, class, message."""
        size, slots = len(self.basis), self.basis[0].size
        broken = ~np.isfinite(samples).all(axis=(1, 2))
        samples = np.where(broken[:, None, None], 0, samples)
        reduced = np.tensordot(samples, self._to_strains, (2, 1))
        square = samples.reshape(*samples.shape[:2], slots, slots)
        tolerance = (
            _ASYMMETRY * fold(np.maximum, np.abs(samples).reshape(*square.shape), 2, 3)[..., None]
        )
        skew = np.abs(square - square.swapaxes(2, 3)).reshape(samples.shape)
        matrices = reduced.reshape(*samples.shape[:2], size, size)
        indefinite = ~np.isfinite(inverse_roots(matrices, 1e-3 * tolerance[..., 0])[..., -1, -1])
        checks = (
            (broken, InputError, "The material is NaN or infinite{}. Check its parameters."),
            (
                skew > tolerance,
                UnsupportedError,
                "a is non-symmetric{}: the material tensor differs from its transpose. Only "
                "symmetric problems are covered; check the tensor's entries.",
            ),
            (
                np.abs(samples - np.tensordot(reduced, self._to_strains, 1)) > tolerance,
                UnsupportedError,
                "a gives energy to rigid rotations{}, so it is not linear elasticity. Write the "
                "stress in terms of sym(grad(u)), or solve each component as a scalar problem.",
            ),
            (
                indefinite,
                UnsupportedError,
                "a is indefinite or singular{}: the material tensor is not positive definite. "
                "Check that E > 0 and -1 < nu < 0.5, and that every cell has a material.",
            ),
        )
        mean = np.einsum("q,cqst->cst", weights, matrices)
        for bad, kind, text in checks:
            if bad.any():
                return mean, (bad.reshape(len(bad), -1).any(axis=1).argmax(), kind, text)
        return mean, None

    def on_zone(self, zone: Cells) -> "Material":
        """Restrict the material to a zone of its mesh."""
        part = copy.copy(self)
        part.mesh, part.coercivity = zone, self.coercivity[zone.in_parent[zone.owned]]
        for name in ("mean", "compliance_root", "compliance", "anisotropy"):
            setattr(part, name, self.of(getattr(self, name), zone.in_parent))
        return part

    def of(self, matrices: np.ndarray, cells: Selection) -> np.ndarray:
        """Take some cells' rows of `mean` or of an array derived from it. One may stand for all."""
        return matrices if self._is_uniform else matrices[cells]

    @functools.cached_property
    def _is_uniform(self) -> bool:
        return all(node.kind == "number" for node in self._entries) and len(self.mean) == 1

    @functools.cached_property
    def compliance_root(self) -> np.ndarray:
        """Matrices G with G Gᵀ = mean⁻¹, in the shape of `mean`."""
        return inverse_roots(self.mean)

    @functools.cached_property
    def compliance(self) -> np.ndarray:
        """The trace of mean⁻¹, as a measure of softness: (cells or 1,)."""
        return np.einsum("cst,cst->c", self.compliance_root, self.compliance_root)

    @functools.cached_property
    def anisotropy(self) -> np.ndarray:
        """The spread of stiffnesses, (cells or 1,): 1 if all are equal, and large as ν → 0.5."""
        return np.sqrt(self.compliance * np.einsum("css->c", self.mean)) / len(self.basis)

    def at(self, points: Points) -> np.ndarray:
        """Evaluate the material at some points: (n or 1, q or 1, strains, strains)."""
        if not self.varies:
            return self.of(self.mean, points.cells)[:, None]
        return self._evaluate(points).reshape(*points.shape, *self.mean.shape[1:])

    def as_tensor(self, matrices: np.ndarray) -> np.ndarray:
        """Turn (..., strains, strains) matrices into (..., components, dim, components, dim)."""
        flat = matrices.reshape(*matrices.shape[:-2], len(self._to_strains)) @ self._to_strains
        return flat.reshape(*matrices.shape[:-2], *self.basis.shape[1:] * 2)

    @functools.cached_property
    def coercivity(self) -> np.ndarray:
        """A proven κ with C(x) ≥ κ mean on each owned cell; not positive if none is found."""
        if not self.varies:
            return np.ones(self.mesh.num_owned)
        region = Region(self.mesh)
        proven = least_eigenvalues(region, self._entries, self.compliance_root)
        # The checks for symmetry, and for no energy in rotations, have only sampled C so far.
        strains, slots = len(self.basis), self.basis[0].size
        to_rotations = np.eye(slots**2) - self._to_strains.T @ self._to_strains
        relations = np.vstack([antisymmetric_part(strains) @ self._to_strains, to_rotations])
        return np.where(obeys(region, self._full, relations), proven, 0)

    def local_coercivity(self, cells: np.ndarray) -> tuple[np.ndarray, int]:
        """Give κ(x) with C(x) ≥ κ(x) mean on some owned cells: nodal values, and their degree."""
        region = Region(self.mesh).select(np.isin(np.arange(self.mesh.num_owned), cells), False)
        return polynomial_below_eigenvalues(region, self._entries, self.compliance_root[cells])
