"""The material tensor: its checks, its values, and bounds of it where it varies inside cells."""

import functools

import numpy as np

from .._errors import InputError, UnsupportedError, refuse_anywhere
from .._expressions.enclosure import Encloser, Pieces
from .._expressions.graph import (
    ONE,
    ZERO,
    Evaluator,
    Node,
    common_degree,
    ordered,
    total_of,
    where,
)
from .._expressions.points import Points, Region
from .._expressions.subdivision import halve
from .._mesh.cells import Cells
from .._mesh.geometry import Selection
from .._runtime import batches
from .integrand import Terms
from .strains import strain_basis

_SAMPLING_RULE = 4
_ASYMMETRY = 1e-11


def _factors(roots: list[Node]) -> list[dict[Node, Node]]:
    """Each root as a sum of varying atoms times factors that are constant on each cell."""
    split: dict[Node, dict[Node, Node]] = {}
    for node in ordered(roots, lambda node: node.degree == 0):
        operands, degrees = node.operands, [operand.degree for operand in node.operands]
        if node.degree == 0:
            split[node] = {ONE: node}
        elif node.kind == "add":
            a, b = split[operands[0]], split[operands[1]]
            split[node] = {atom: a.get(atom, ZERO) + b.get(atom, ZERO) for atom in a | b}
        elif node.kind == "multiply" and 0 in degrees:
            factor, rest = operands if degrees[0] == 0 else operands[::-1]
            split[node] = {atom: old * factor for atom, old in split[rest].items()}
        elif node.kind == "divide" and degrees[1] == 0:
            split[node] = {atom: old / operands[1] for atom, old in split[operands[0]].items()}
        elif node.kind == "where" and degrees[0] == 0 and operands[2] is ZERO:
            split[node] = {
                atom if atom is ONE else where(operands[0], atom, ZERO): where(
                    operands[0], old, ZERO
                )
                for atom, old in split[operands[1]].items()
            }
        else:
            split[node] = {node: ONE}
    return [split[root] for root in roots]


class Material:
    """C in a(u, v) = ∫ C grad u : grad v + …, as a matrix in the strain basis.

    Attributes:
        varies: whether it changes inside cells.
        mean: (cells, strains, strains), or a single matrix (1, …) for the whole mesh.
    """

    def __init__(self, mesh: Cells, components: int, terms: Terms) -> None:
        self.mesh, self.components = mesh, components
        self.basis = strain_basis(mesh.dim, components)
        slots = [(i, j) for i in range(components) for j in range(mesh.dim)]
        full = [terms.get((test, trial), ZERO) for test in slots for trial in slots]
        flat = self.basis.reshape(len(self.basis), -1)
        self._to_strains = np.kron(flat, flat)
        self._entries = [
            total_of(full[k] * row[k] for k in np.flatnonzero(row)) for row in self._to_strains
        ]
        self._evaluate = Evaluator(self._entries)
        self.varies = common_degree(full) != 0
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
        """The means of (n, q, full entries) samples, and the first fault: cell, class, message."""
        size, slots = len(self.basis), self.basis[0].size
        broken = ~np.isfinite(samples).all(axis=(1, 2))
        samples = np.where(broken[:, None, None], 0, samples)
        reduced = samples @ self._to_strains.T
        tolerance = _ASYMMETRY * np.abs(samples).max(axis=2, keepdims=True)
        square = samples.reshape(*samples.shape[:2], slots, slots)
        skew = np.abs(square - square.swapaxes(2, 3)).reshape(samples.shape)
        matrices = reduced.reshape(*samples.shape[:2], size, size)
        try:
            np.linalg.cholesky(matrices - tolerance[..., None] * 1e-3 * np.eye(size))
            indefinite = np.zeros(len(samples), dtype=bool)
        except np.linalg.LinAlgError:
            indefinite = np.linalg.eigvalsh(matrices)[..., :1] <= 2e-3 * tolerance
        checks = (
            (broken, InputError, "The material is NaN or infinite{}. Check its parameters."),
            (
                skew > tolerance,
                UnsupportedError,
                "a is non-symmetric{}: the material tensor differs from its transpose. Only "
                "symmetric problems are covered; check the tensor's entries.",
            ),
            (
                np.abs(samples - reduced @ self._to_strains) > tolerance,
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

    def of(self, matrices: np.ndarray, cells: Selection) -> np.ndarray:
        """Some cells' rows of `mean` or of an array derived from it. One row stands for all."""
        return matrices if self._is_uniform else matrices[cells]

    @functools.cached_property
    def _is_uniform(self) -> bool:
        return all(node.kind == "number" for node in self._entries) and len(self.mean) == 1

    @functools.cached_property
    def compliance_root(self) -> np.ndarray:
        """Like `mean`: a matrix G with G Gᵀ = mean⁻¹."""
        return np.linalg.inv(np.linalg.cholesky(self.mean)).transpose(0, 2, 1).copy()

    @functools.cached_property
    def compliance(self) -> np.ndarray:
        """(cells or 1,): the trace of mean⁻¹, as a measure of softness."""
        return np.einsum("cst,cst->c", self.compliance_root, self.compliance_root)

    @property
    def anisotropy(self) -> np.ndarray:
        """(cells or 1,): 1 if all strains are equally stiff, and large near incompressibility."""
        return np.sqrt(self.compliance * np.einsum("css->c", self.mean)) / len(self.basis)

    def at(self, points: Points) -> np.ndarray:
        """(n or 1, q or 1, strains, strains)."""
        if not self.varies:
            return self.of(self.mean, points.cells)[:, None]
        return self._evaluate(points).reshape(*points.shape, *self.mean.shape[1:])

    def as_tensor(self, matrices: np.ndarray) -> np.ndarray:
        """(..., components, dim, components, dim) from (..., strains, strains)."""
        flat = matrices.reshape(*matrices.shape[:-2], len(self._to_strains)) @ self._to_strains
        return flat.reshape(*matrices.shape[:-2], *self.basis.shape[1:] * 2)

    @functools.cached_property
    def coercivity(self) -> np.ndarray:
        """(owned cells,): a proven κ with C(x) ≥ κ mean in the cell. Not positive if none is found.

        Only for straight simplices.
        """
        mesh = self.mesh
        coercivity = np.ones(mesh.num_owned)
        if not self.varies:
            return coercivity
        split = _factors(self._entries)
        atoms = list({atom: None for entry in split for atom in entry})
        factors = Evaluator([entry.get(atom, ZERO) for atom in atoms for entry in split])
        region = Region(mesh)
        enclose = Encloser(region, atoms)
        for batch in batches(mesh.num_owned, 64):
            shares = factors(region.points(batch, mesh.reference.centre[None]))
            shares = shares.reshape(-1, len(atoms), *self.mean.shape[1:])
            root = self.compliance_root[batch, None]
            shares = root.swapaxes(2, 3) @ shares @ root
            values, vectors = np.linalg.eigh(shares)
            sizes = vectors * np.abs(values)[:, :, None] @ vectors.swapaxes(2, 3)
            coercivity[batch] = self._least_ratio(region, enclose, batch, shares, sizes)
        return coercivity

    @staticmethod
    def _least_ratio(
        region: Region, enclose: Encloser, batch: slice, shares: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """Refine pieces until the proven least eigenvalue is near the one at their centres."""
        least = np.full(len(shares), np.inf)
        pieces = Pieces.whole(region, np.arange(batch.start, batch.stop))
        while len(pieces):
            bounds, rows = enclose(pieces), pieces.members - batch.start
            known = np.isfinite(bounds.low + bounds.high).all(axis=1)
            low, high = (np.where(known[:, None], end, 0) for end in (bounds.low, bounds.high))
            lowest = np.einsum("ca,cast->cst", (high + low) / 2, shares[rows])
            lowest -= np.einsum("ca,cast->cst", (high - low) / 2, sizes[rows])
            proven = np.linalg.eigvalsh(lowest)[:, 0]
            sampled = np.einsum("ca,cast->cst", np.nan_to_num(bounds.centre), shares[rows])
            loose = proven < 0.8 * np.linalg.eigvalsh(sampled)[:, 0]
            # A mere loss of sharpness earns fewer pieces than a missing proof.
            loose &= pieces.fraction > np.where(proven > 0, 1 / 16, 1 / 512)
            np.minimum.at(least, rows[~loose], proven[~loose])
            pieces = halve(pieces[loose])
        return least
