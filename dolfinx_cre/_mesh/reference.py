"""Reference cells and their nodal bases."""

import functools
import itertools
import math

import basix
import numpy as np


def match_points(points: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Find each of (..., dim) points in `among`, and give its index there."""
    return np.abs(points[..., None, :] - among).sum(axis=-1).argmin(axis=-1)


class ReferenceCell:
    """A Basix cell with Lagrange bases of every degree. Get one from `reference_cell`.

    Attributes:
        vertices: (vertices, dim).
        facet_vertices: (facets, vertices of a facet).
    """

    def __init__(self, kind: basix.CellType) -> None:
        self.kind = kind
        self.vertices = basix.geometry(kind)
        self.dim = self.vertices.shape[1]
        self.volume = basix.cell.volume(kind)
        self.is_simplex = len(self.vertices) == self.dim + 1
        self.facet_vertices = np.array(basix.topology(kind)[self.dim - 1])
        self.num_facets = len(self.facet_vertices)
        self.centre = self.vertices.mean(axis=0, keepdims=True)
        # Instances live for good, so their tables can be cached on them.
        for name in (
            "element nodes rule mass stiffness slopes embedding derivative facet_nodes "
            "node_permutations to_bernstein to_monomials projection line_numbers"
        ).split():
            setattr(self, name, functools.cache(getattr(self, name)))

    @functools.cached_property
    def facet(self) -> "ReferenceCell":
        """The reference cell of a facet."""
        return reference_cell(basix.cell.subentity_types(self.kind)[self.dim - 1][0])

    @functools.cached_property
    def facet_normals(self) -> np.ndarray:
        """The (facets, dim) outward normals, scaled by a facet's measure over `facet.volume`."""
        spans = basix.cell.facet_jacobians(self.kind)
        stretch = np.sqrt(np.linalg.det(spans.transpose(0, 2, 1) @ spans))
        return basix.cell.facet_outward_normals(self.kind) * stretch[:, None]

    def element(self, degree: int) -> basix.finite_element.FiniteElement:
        """Make the Lagrange element. Gauss–Lobatto nodes keep high degrees well conditioned."""
        variant = basix.LagrangeVariant.gll_warped if degree else basix.LagrangeVariant.unset
        return basix.create_element(
            basix.ElementFamily.P, self.kind, degree, variant, discontinuous=degree == 0
        )

    def nodes(self, degree: int) -> np.ndarray:
        """Give the (nodes, dim) coordinates of a degree's nodes. The vertices come first."""
        return self.element(degree).points

    def size(self, degree: int) -> int:
        """Count the nodes of a degree."""
        return len(self.nodes(degree))

    def rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Give points and weights that integrate this degree exactly.

        The weights are positive, as the error bounds assume, and no point is on the boundary,
        where a load may jump.
        """
        for higher in range(3):
            points, weights = basix.make_quadrature(self.kind, degree + higher)
            if weights.min() > 0 and self.basis(1, points).min() > 1e-9:
                return points, weights
        return basix.make_quadrature(self.kind, degree, basix.QuadratureType.gauss_jacobi)

    def line_numbers(self, degree: int) -> np.ndarray:
        """Give the interval's node that each node of a box has along each axis: (nodes, dim)."""
        return match_points(self.nodes(degree)[..., None], reference_simplex(1).nodes(degree))

    def _tabulate(self, degree: int, points: np.ndarray, order: int) -> np.ndarray:
        """Tabulate (derivatives, points, nodes). On a box, Basix would cost nodes² a point."""
        flat = np.ascontiguousarray(points.reshape(-1, self.dim))
        if len(flat) == 0:  # Basix 0.9 can abort on no points
            return np.empty((1 + order * self.dim, 0, self.size(degree)))
        if self.is_simplex or self.size(degree) < 100:
            return self.element(degree).tabulate(order, flat)[..., 0]
        lines = [reference_simplex(1)._tabulate(degree, x, order) for x in flat.T]
        table = np.empty((1 + order * self.dim, len(flat), self.size(degree)))
        places = np.ravel_multi_index(tuple(self.line_numbers(degree).T), [degree + 1] * self.dim)
        for derivative, rows in enumerate(table):
            product = np.ones((len(flat), 1))
            for axis, line in enumerate(lines):
                factors = line[int(derivative == axis + 1)]
                product = (product[:, :, None] * factors[:, None]).reshape(len(flat), -1)
            product.take(places, axis=1, out=rows, mode="clip")
        return table

    def basis(self, degree: int, points: np.ndarray) -> np.ndarray:
        """Evaluate the basis at (..., dim) points: (..., nodes)."""
        table = self._tabulate(degree, points, 0)[0]
        # Exact zeros keep a coordinate that is 0 on a facet from turning into -1e-17 there.
        table[np.abs(table) < 1e-15] = 0
        return table.reshape(*points.shape[:-1], self.size(degree))

    def gradients(self, degree: int, points: np.ndarray) -> np.ndarray:
        """Evaluate the basis' reference gradients at (..., dim) points: (..., dim, nodes)."""
        table = self._tabulate(degree, points, 1)[1:].transpose(1, 0, 2)
        return table.reshape(*points.shape[:-1], self.dim, self.size(degree))

    def evaluate(
        self, values: np.ndarray, degree: int, points: np.ndarray, slopes: bool = False
    ) -> np.ndarray:
        """Evaluate (n, k, nodes) polynomials as (n, k, q), or their `slopes` as (n, k, dim, q).

        The points are (n, q, dim), or (q, dim) if all share them.
        """
        if points.ndim == 3:
            found = values @ _columns(self, degree, points, slopes)
        else:
            # Batch after batch asks for the same table.
            is_small = len(points) * values.shape[2] < 2**19
            tabulate = _shared_columns if is_small else _shared_columns.__wrapped__
            table = tabulate(self, degree, np.asarray(points, float).tobytes(), slopes)
            found = values.reshape(-1, len(table)) @ table
        return found.reshape(*values.shape[:2], *[self.dim] * slopes, points.shape[-2])

    def mass(self, left: int, right: int) -> np.ndarray:
        """Give ∫ φ_i ψ_j for the bases of two degrees."""
        points, weights = self.rule(left + right)
        return (self.basis(left, points).T * weights) @ self.basis(right, points)

    def slopes(self, left: int, right: int) -> np.ndarray:
        """Give ∫ ∂_k φ_i ψ_j for the bases of two degrees, indexed (i, j, k)."""
        points, weights = self.rule(left + right)
        tables = self.gradients(left, points), self.basis(right, points)
        return np.einsum("q,qki,qj->ijk", weights, *tables, optimize=True)

    def stiffness(self, degree: int) -> np.ndarray:
        """Give ∫ ∂_k φ_i ∂_l φ_j for the basis of a degree, indexed (k, l, i, j)."""
        points, weights = self.rule(2 * degree)
        table = self.gradients(degree, points)
        products = np.einsum("q,qki,qlj->klij", weights, table, table, optimize=True)
        return np.ascontiguousarray(products)

    def embedding(self, target: int, source: int) -> np.ndarray:
        """Give the matrix from nodal values of degree `source` to values at `target`'s nodes."""
        return self.basis(source, self.nodes(target))

    def raise_moments(self, target: int, source: int) -> np.ndarray:
        """Give the matrix from the moments of a polynomial of degree `source` to `target`'s."""
        return self.projection(source, target).T

    def projection(self, target: int, source: int) -> np.ndarray:
        """Give the matrix of the L² projection from degree `source` on `target`, node to node."""
        return np.linalg.solve(self.mass(target, target), self.mass(target, source))

    def to_monomials(self, degree: int) -> np.ndarray:
        """Give the matrix from nodal values to factors of centred `powers`, each at most 1."""
        offsets = (self.nodes(degree) - self.centre) / np.abs(self.vertices - self.centre).max()
        return np.linalg.inv((offsets[:, None] ** self.powers(degree)).prod(axis=2))

    def to_bernstein(self, degree: int) -> np.ndarray:
        """Give the matrix from nodal values to Bernstein coefficients, which bound the range."""
        powers, x = self.powers(degree), self.nodes(degree)[:, None]
        if self.is_simplex:
            rests, remaining = degree - powers.sum(axis=1)[:, None], 1 - x.sum(axis=2)[..., None]
        else:
            rests, remaining = degree - powers, 1 - x
        table = (x**powers).prod(axis=2) * (remaining**rests).prod(axis=2)
        # Scaling the functions so that they add up to 1 supplies the binomial coefficients.
        inverse = np.linalg.inv(table)
        return inverse / inverse.sum(axis=1, keepdims=True)

    def powers(self, degree: int) -> np.ndarray:
        """List the exponents of the monomials that span the space of a degree: (nodes, dim)."""
        powers = np.indices([degree + 1] * self.dim).reshape(self.dim, -1).T
        return powers[powers.sum(axis=1) <= degree] if self.is_simplex else powers

    def total_degree(self, degree: int) -> int:
        """Give the highest total degree in the space of a degree."""
        return degree if self.is_simplex else self.dim * degree

    @functools.cached_property
    def to_regular(self) -> np.ndarray:
        """The (dim, dim) map of the cell onto one whose edges all have length 1."""
        identity = np.eye(self.dim)
        return np.linalg.cholesky((identity + 1) / 2).T if self.is_simplex else identity

    @functools.cached_property
    def children(self) -> np.ndarray:
        """The cell with its edges halved, in weights: (2^dim, corners, parent's corners)."""
        if self.is_simplex:
            return simplex_children(self.dim)
        return self.basis(1, (self.vertices + self.vertices[:, None]) / 2)

    def gradient_degree(self, degree: int) -> int:
        """Give the degree that holds the derivatives of polynomials of this degree."""
        return max(degree - 1, 0) if self.is_simplex else degree

    def derivative(self, degree: int) -> np.ndarray:
        """Give the table from nodal values to the gradient's: (gradient's nodes, dim, nodes)."""
        return np.ascontiguousarray(
            self.gradients(degree, self.nodes(self.gradient_degree(degree)))
        )

    def on_facets(self, facets: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Map (n or 1, q, dim - 1) points on n local facets into the cell: (n, q, dim)."""
        return self.facet.basis(1, points) @ self.vertices[self.facet_vertices[facets]]

    def facet_nodes(self, degree: int) -> np.ndarray:
        """Give the cell's node at each node of each facet: (facets, facet nodes)."""
        points = self.on_facets(np.arange(self.num_facets), self.facet.nodes(degree)[None])
        return match_points(points, self.nodes(degree))

    def node_permutations(self, degree: int) -> np.ndarray:
        """Give the neighbour's index of a shared facet's nodes: (permutations, facet nodes).

        If the facet's first two vertices are number i and j for the neighbour, the row is
        i * (vertices of a facet) + j.
        """
        facet = self.facet
        count, nodes = len(facet.vertices), facet.nodes(degree)
        table = np.tile(np.arange(len(nodes)), (count**2, 1))
        for order in itertools.permutations(range(count)):
            opposite_corners_stay_so = facet.is_simplex or order[0] + order[3] == 3
            if opposite_corners_stay_so:
                moved = facet.basis(1, nodes) @ facet.vertices[list(order)]
                table[order[0] * count + order[1]] = match_points(moved, nodes)
        return table


def _columns(cell: ReferenceCell, degree: int, points: np.ndarray, slopes: bool) -> np.ndarray:
    """Tabulate the basis at (..., q, dim) points as (..., nodes, q), or (..., nodes, dim × q)."""
    if not slopes:
        return cell.basis(degree, points).swapaxes(-1, -2)
    table = cell.gradients(degree, points).swapaxes(-1, -3)
    return table.reshape(*table.shape[:-2], cell.dim * points.shape[-2])


@functools.lru_cache(maxsize=48)
def _shared_columns(cell: ReferenceCell, degree: int, points: bytes, slopes: bool) -> np.ndarray:
    return _columns(cell, degree, np.frombuffer(points).reshape(-1, cell.dim), slopes)


@functools.cache
def reference_cell(kind: basix.CellType) -> ReferenceCell:
    """Give the one `ReferenceCell` of a cell type."""
    return ReferenceCell(kind)


def reference_simplex(dim: int) -> ReferenceCell:
    """Give the reference interval, triangle or tetrahedron."""
    kinds = basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron
    return reference_cell(kinds[dim - 1])


@functools.cache
def simplex_children(dim: int) -> np.ndarray:
    """Give Freudenthal's subdivision in barycentric weights: (2^dim, corners, parent's corners).

    The children of the simplex 1 ≥ x_1 ≥ … ≥ x_dim ≥ 0 are congruent to it at half its size.
    """
    children = []
    for origin in itertools.product((0, 1), repeat=dim):
        for axes in itertools.permutations(range(dim)):
            path = np.cumsum(np.vstack([origin, np.eye(dim)[list(axes)]]), axis=0) / 2
            weights = -np.diff(np.pad(path, ((0, 0), (1, 1)), constant_values=(1, 0)), axis=1)
            if weights.min() >= 0:
                children.append(weights + 0.0)
    return np.array(children)


def along_nodes(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply an (i, j) matrix to axis 1 of (n, j, ...) values, as a single matrix product."""
    count, nodes, *rest = values.shape
    width = math.prod(rest)
    if nodes * len(matrix) * width**2 <= 4096:
        spread = matrix.T[:, None, :, None] * np.eye(width)[:, None]  # faster than np.kron
        flat = values.reshape(count, nodes * width) @ spread.reshape(
            nodes * width, len(matrix) * width
        )
    else:
        flat = matrix @ values.reshape(count, nodes, width)
    return flat.reshape(count, len(matrix), *rest)


def add_along_nodes(target: np.ndarray, matrix: np.ndarray, values: np.ndarray) -> None:
    """Add `along_nodes(matrix, values)` to the target, in batches that stay in the cache."""
    size = 2**15 // max(target[:1].size, 1) + 64
    for start in range(0, len(target), size):
        part = target[start : start + size]
        part += along_nodes(matrix, values[start : start + size]).reshape(part.shape)
