"""Exactly equilibrated stresses on the reference cell.

On a simplex, symmetric stresses of degree r on the pieces of the barycentric split, with
continuous tractions, match any balanced traction of degree r and body force of degree r - 1. For
r = 1 this is the Johnson–Mercier element. A box's stresses match both loads of degree r. An affine
map σ = J σ̂ Jᵀ / |det J| keeps symmetry and equilibrium, so this is computed once.
"""

import functools

import numpy as np
import scipy.linalg

from ..._kernels.packed import pack, pair_tables
from ..._mesh.reference import ReferenceCell
from ..._problem.strains import rigid_modes
from .box import BoxStresses
from .piecewise import PiecewiseStresses, barycentric_split


class SplitElement:
    """A stress has the coefficients [bubbles, free traction moments, body force at its nodes].

    The moments are numbered (facet, node, component). Balance fixes a few of them, and the
    others are free. Bubbles are self-equilibrated stresses with no traction.

    Attributes:
        free, dependent: the numbers of those moments.
        balance: (dependent, free + body): gives the dependent moments.
        coefficients: (coefficients of `pieces`, the element's).
        basis: (orthonormal scalar functions × strains, coefficients).
        unknowns: how many bubbles and free moments there are.
    """

    def __init__(self, reference: ReferenceCell, components: int, degree: int) -> None:
        self.degree, self.body_degree = degree, reference.gradient_degree(degree)
        self.pieces = pieces = (
            PiecewiseStresses(barycentric_split(reference.vertices), degree, components)
            if reference.is_simplex
            else BoxStresses(reference, degree, components)
        )
        facet = reference.facet
        on_facets = reference.on_facets(np.arange(reference.num_facets), facet.nodes(degree)[None])
        traces = [
            np.einsum(
                "ij,jakc,k->iac",
                facet.mass(degree, degree),
                pieces.values(f, on_facets[f]),
                normal,
                optimize=True,
            )
            for f, normal in enumerate(reference.facet_normals)
        ]
        points, divergences = zip(*map(pieces.divergence, range(pieces.num_pieces)), strict=True)
        seams = pieces.seams()
        conditions = np.vstack(
            [x.reshape(-1, pieces.size) for x in (*traces, *divergences, *seams)]
        )

        # The work of the moments and of the body force on the rigid motions.
        on_moments = rigid_modes(on_facets, components)
        on_moments = on_moments.reshape(-1, on_moments.shape[-1]).T
        modes = rigid_modes(reference.vertices, components)
        on_body = np.tensordot(reference.mass(self.body_degree, 1), modes, 1).reshape(
            -1, len(on_moments)
        )
        order = scipy.linalg.qr(on_moments, pivoting=True)[2].astype(np.int64)
        self.dependent, self.free = order[: len(on_moments)], np.sort(order[len(on_moments) :])
        work = np.hstack([on_moments[:, self.free], on_body.T])
        self.balance = -np.linalg.solve(on_moments[:, self.dependent], work)

        free, moments = len(self.free), len(order)
        data = np.zeros((len(conditions), work.shape[1]))
        data[self.free, :free] = np.eye(free)
        data[self.dependent] = self.balance
        body = np.kron(reference.basis(self.body_degree, np.vstack(points)), np.eye(components))
        data[moments : moments + len(body), free:] = -body

        scale = 1 / np.linalg.norm(conditions, axis=1, keepdims=True)
        left, values, right = np.linalg.svd(conditions * scale)
        rank = int(np.count_nonzero(values > 1e-10 * values[0]))
        lifting = right[:rank].T / values[:rank] @ (left[:, :rank].T @ (data * scale))
        if np.abs((conditions @ lifting - data) * scale).max() > 1e-12 * np.abs(lifting).max():
            raise ArithmeticError("The split stresses do not match all balanced loads.")
        self.coefficients, self._by_strain = pieces.stresses(right[rank:].T, lifting)
        self.bubbles = self.coefficients.shape[1] - lifting.shape[1]
        self.unknowns = self.bubbles + free
        self.basis = self._by_strain.reshape(-1, self.coefficients.shape[1])

    def _products(self, rows: slice, columns: slice) -> np.ndarray:
        left, right = self._by_strain[..., rows], self._by_strain[..., columns]
        return pair_tables(np.einsum("psi,ptj->stij", left, right, optimize=True))

    @functools.cached_property
    def flexibility(self) -> np.ndarray:
        """(packed unknowns, compliance entries): F_E, as weighted by the cell's compliance."""
        unknowns = slice(self.unknowns)
        return np.ascontiguousarray(pack(np.moveaxis(self._products(unknowns, unknowns), 2, 0)).T)

    @functools.cache  # noqa: B019  (elements live for good)
    def coupling(self, count: int) -> np.ndarray:
        """(later coefficients, first `count` ones × compliance entries): their energy products."""
        table = self._products(slice(count, None), slice(count))
        return table.reshape(len(table), -1)


@functools.cache
def split_element(reference: ReferenceCell, components: int, degree: int) -> SplitElement:
    """The one instance for these sizes."""
    return SplitElement(reference, components, degree)
