"""Exactly equilibrated stresses on the reference cell.

On a simplex, symmetric stresses of degree r on the pieces of the barycentric split, with
continuous tractions, match any balanced traction of degree r and body force of degree r - 1. For
r = 1 this is the Johnson–Mercier element. A box's stresses match both loads of degree r. An affine
map σ = J σ̂ Jᵀ / |det J| keeps symmetry and equilibrium, so this is computed once.
"""

import functools

import numpy as np
import scipy.linalg

from ..._kernels.packed import pack
from ..._kernels.tables import stored
from ..._mesh.reference import ReferenceCell
from ..._problem.strains import rigid_modes
from .box import BoxStresses
from .piecewise import PiecewiseStresses, barycentric_split


class SplitElement:
    """A stress has the coefficients [bubbles, free traction moments, body force at its nodes].

    The moments are numbered (facet, node, component). Balance fixes a few of them, and the
    others are free. Bubbles are self-equilibrated stresses with no traction.

    Attributes:
        free, dependent: the numbers of the free moments, and of those that balance fixes.
        balance: (dependent, free + body): gives the dependent moments.
        coefficients: (coefficients of `pieces`, the element's).
        basis: (orthonormal scalar functions × strains, coefficients).
        unknowns: how many bubbles and free moments there are.
    """

    def __init__(self, reference: ReferenceCell, components: int, degree: int) -> None:
        self.degree, self.body_degree = degree, reference.gradient_degree(degree)
        self.pieces = (
            PiecewiseStresses(barycentric_split(reference.vertices), degree, components)
            if reference.is_simplex
            else BoxStresses(reference, degree, components)
        )
        on_moments, on_body = _rigid_work(reference, components, degree, self.body_degree)
        order = scipy.linalg.qr(on_moments, pivoting=True)[2].astype(np.int64)
        self.dependent, self.free = order[: len(on_moments)], np.sort(order[len(on_moments) :])
        work = np.hstack([on_moments[:, self.free], on_body])
        self.balance = -np.linalg.solve(on_moments[:, self.dependent], work)

        self._reference, self._components = reference, components
        # The choice of the free moments rests on ties, so the stored stresses depend on it.
        key = reference.kind.name, components, degree, self.dependent.tolist()
        self.coefficients, self._by_strain = stored(key, self._find_stresses)
        self.bubbles = self.coefficients.shape[1] - work.shape[1]
        self.unknowns = self.bubbles + len(self.free)
        self.basis = self._by_strain.reshape(-1, self.coefficients.shape[1])

    def _find_stresses(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the `coefficients`, and their values by strain."""
        reference, components, degree = self._reference, self._components, self.degree
        pieces = self.pieces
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

        free, moments = len(self.free), len(self.free) + len(self.dependent)
        data = np.zeros((len(conditions), self.balance.shape[1]))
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
        return pieces.stresses(right[rank:].T, lifting)

    @functools.cached_property
    def flexibility(self) -> np.ndarray:
        """Tabulate F_E as (packed unknowns, entries), for a cell's compliance to weigh."""
        stresses = self._by_strain[..., : self.unknowns]
        pairs = list(zip(*np.tril_indices(stresses.shape[1]), strict=True))
        table = np.empty((self.unknowns * (self.unknowns + 1) // 2, len(pairs)))
        for entry, (s, t) in enumerate(pairs):  # one at a time, since all may take 150 MB
            product = stresses[:, s].T @ stresses[:, t]
            table[:, entry] = pack(product if s == t else product + product.T)
        return table


class RichBodyElement(SplitElement):
    """A simplex's element that carries one more degree of the body force, with no more unknowns.

    The added part has a fixed stress, from the element of one degree more.
    """

    def __init__(self, reference: ReferenceCell, components: int, degree: int) -> None:
        plain, rich = (split_element(reference, components, x) for x in (degree, degree + 1))
        self.degree, self.body_degree, self.pieces = degree, degree, rich.pieces
        self.free, self.dependent = plain.free, plain.dependent
        self.bubbles, self.unknowns = plain.bubbles, plain.unknowns
        facet, identity, free = reference.facet, np.eye(components), len(plain.free)
        kept = np.kron(reference.projection(degree - 1, degree), identity)
        added = np.kron(reference.embedding(degree, degree - 1), identity) @ kept
        added = np.eye(len(added)) - added

        moments = np.zeros((free + len(self.dependent), len(added)))
        on_moments, on_body = _rigid_work(reference, components, degree, degree)
        moments[self.dependent] = -np.linalg.solve(on_moments[:, self.dependent], on_body @ added)
        on_kept = plain.balance[:, free:] @ kept
        self.balance = np.hstack([plain.balance[:, :free], on_kept + moments[self.dependent]])

        raised = np.kron(facet.raise_moments(degree + 1, degree), identity)
        moments = np.kron(np.eye(reference.num_facets), raised) @ moments
        of_added = rich.coefficients[:, rich.bubbles :] @ np.vstack([moments[rich.free], added])
        assert isinstance(rich.pieces, PiecewiseStresses)
        of_plain = rich.pieces.embedding(degree) @ plain.coefficients
        of_unknowns, of_kept = np.hsplit(of_plain, [self.unknowns])
        self.coefficients, self._by_strain = rich.pieces.stresses(
            of_unknowns, of_kept @ kept + of_added
        )
        self.basis = self.coefficients


def _rigid_work(
    reference: ReferenceCell, components: int, degree: int, body_degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the work on rigid motions: (motions, traction moments) and (motions, body force)."""
    nodes = reference.facet.nodes(degree)[None]
    on_moments = rigid_modes(
        reference.on_facets(np.arange(reference.num_facets), nodes), components
    )
    modes = rigid_modes(reference.vertices, components)
    on_body = np.tensordot(reference.mass(body_degree, 1), modes, 1)
    return on_moments.reshape(-1, modes.shape[-1]).T, on_body.reshape(-1, modes.shape[-1]).T


# Each element is built once for its sizes.
split_element, rich_body_element = functools.cache(SplitElement), functools.cache(RichBodyElement)
