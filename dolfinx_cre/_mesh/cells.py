"""A rank's cells, with the layer of other ranks' cells that completes their stars.

Facets are paired here, because that layer is not part of DOLFINx's mesh, and so has none of its
connectivity. It is cheaper too: 0.2 µs per tetrahedron, where DOLFINx 0.11 takes 0.4 µs for the
facets and 1.2 µs for the entities' permutations.
"""

import copy

import dolfinx
import numpy as np

from .. import _compat
from .._errors import describe_point
from .._kernels.jit import kernel
from .._kernels.sets import group
from .._runtime import private_comm
from .exchange import Exchange, offset
from .geometry import Geometry
from .reference import reference_cell


@kernel
def _pair_sides(
    offsets: np.ndarray,
    sides: np.ndarray,
    keys: np.ndarray,
    vertices: np.ndarray,
    facet_vertices: np.ndarray,
) -> tuple:
    facets, corners = facet_vertices.shape
    neighbour = np.full((len(vertices), facets), -1, dtype=np.int32)
    opposite = np.zeros((len(vertices), facets), dtype=np.int8)
    facet_permutation = np.zeros((len(vertices), facets), dtype=np.int8)
    for bucket in range(len(offsets) - 1):
        for i in range(offsets[bucket], offsets[bucket + 1]):
            for j in range(i + 1, offsets[bucket + 1]):
                if keys[i] != keys[j]:
                    continue
                for mine, theirs in ((sides[i], sides[j]), (sides[j], sides[i])):
                    cell, facet = divmod(mine, facets)
                    other, other_facet = divmod(theirs, facets)
                    code = 0
                    for corner in range(corners):
                        vertex = vertices[other, facet_vertices[other_facet, corner]]
                        if vertex == vertices[cell, facet_vertices[facet, 0]]:
                            code += corner * corners
                        if vertex == vertices[cell, facet_vertices[facet, 1]]:
                            code += corner
                    neighbour[cell, facet] = other
                    opposite[cell, facet] = other_facet
                    facet_permutation[cell, facet] = code
                break
    return neighbour, opposite, facet_permutation


@kernel
def _sum_sides(
    neighbour: np.ndarray,
    opposite: np.ndarray,
    facet_permutation: np.ndarray,
    node_permutations: np.ndarray,
    owned: np.ndarray,
    halo: np.ndarray,
    summed: np.ndarray,
) -> None:
    count, facets, nodes, components = owned.shape
    for cell in range(count):
        for facet in range(facets):
            other, far_facet = neighbour[cell, facet], opposite[cell, facet]
            for node in range(nodes):
                far_node = node_permutations[facet_permutation[cell, facet], node]
                for a in range(components):
                    value = owned[cell, facet, node, a]
                    if other >= count:
                        value += halo[other - count, far_facet, far_node, a]
                    elif other >= 0:
                        value += owned[other, far_facet, far_node, a]
                    summed[cell, facet, node, a] = value


def _vertex_layer(msh: dolfinx.mesh.Mesh, vertices: np.ndarray) -> Exchange:
    """Send each owned cell to every rank that knows one of its vertices.

    DOLFINx ghosts across facets at most, which cuts the stars at rank boundaries.
    """
    cells = ranks = np.empty(0, dtype=np.int64)
    if msh.comm.size > 1:
        offsets, sharers = _compat.sharing_ranks(msh.topology.index_map(0))
        counts = np.diff(offsets)
        cell, corner = np.nonzero(counts[vertices])
        shared = vertices[cell, corner]
        repeats = counts[shared]
        within = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        to = sharers[np.repeat(offsets[shared], repeats) + within].astype(np.int64)
        pairs = np.unique((to << 32) + np.repeat(cell, repeats))
        ranks, cells = pairs >> 32, pairs & (2**32 - 1)
    return Exchange(private_comm(msh.comm), len(vertices), cells, ranks)


class Cells:
    """The owned cells in DOLFINx's order, then the halo: all that share a vertex with them.

    Attributes:
        halo: the exchange of arrays with a row per cell.
        global_index: (cells,).
        global_vertices: (cells, vertices).
        owns_vertex: (cells, vertices): whether this rank owns the vertex, and so its star.
        neighbour: (cells, facets): the cell across each side, or -1. For a halo cell, -1 may
            also mean that the neighbour is out of sight.
        opposite: (cells, facets): the neighbour's number for the shared facet.
        facet_permutation: (cells, facets): how the neighbour orders the shared facet's vertices,
            as a row of `ReferenceCell.node_permutations`.
        parent: for a `zone`, the cells that it was taken from.
        in_parent: (cells,): a zone's rows in `parent`.
        cut: (cells, facets): the sides whose neighbours lie outside a zone.
    """

    parent: "Cells | None" = None
    in_parent: np.ndarray

    def __init__(self, msh: dolfinx.mesh.Mesh) -> None:
        self.msh = msh
        self.comm = private_comm(msh.comm)
        self.reference = reference_cell(msh.basix_cell())
        self.dim = self.reference.dim
        cell_map, vertex_map = msh.topology.index_map(self.dim), msh.topology.index_map(0)
        self.num_owned = cell_map.size_local
        self.num_global = cell_map.size_global
        self.owned = slice(0, self.num_owned)

        corners = len(self.reference.vertices)
        vertices = msh.topology.connectivity(self.dim, 0).array.reshape(-1, corners)[self.owned]
        self.halo = _vertex_layer(msh, vertices)
        self.count = self.halo.size
        self.global_index = self.halo.extend(np.arange(*cell_map.local_range))

        known = np.concatenate([np.arange(*vertex_map.local_range), vertex_map.ghosts])
        self.global_vertices = self.halo.extend(known[vertices])
        far = self.global_vertices[self.num_owned :].ravel()
        local = np.array(vertex_map.global_to_local(far)) if len(far) else far.astype(np.int32)
        unknown, rank = np.unique(far[local < 0], return_inverse=True)
        local[local < 0] = len(known) + rank
        vertices = np.concatenate([vertices, local.reshape(-1, corners)])
        self.owns_vertex = vertices < vertex_map.size_local

        facet_vertices = self.reference.facet_vertices
        # A side's least vertex and a key made of the next two name its facet.
        ends = np.sort(vertices[:, facet_vertices].reshape(-1, facet_vertices.shape[1]), axis=1)
        keys = (ends[:, 1].astype(np.int64) << 31) + ends[:, min(2, ends.shape[1] - 1)]
        offsets, sides = group(ends[:, 0].copy(), len(known) + len(unknown))
        self.neighbour, self.opposite, self.facet_permutation = _pair_sides(
            offsets, sides, keys[sides], vertices, facet_vertices
        )
        self.cut = np.zeros(self.neighbour.shape, dtype=bool)
        self.geometry = Geometry(msh, self.halo)
        normals = self.geometry.normals
        facing = np.einsum("cfi,cfi->cf", normals[self.owned], self.across(normals))
        overlaps = (facing > 0) & (self.neighbour[self.owned] >= 0)
        self.geometry.refuse_cells(overlaps.any(axis=1), "folded: it overlaps its neighbour")

    def zone(self, chosen: np.ndarray) -> "Cells":
        """Make a mesh of the cells that an (owned cells,) mask selects. Collective.

        They stay on their ranks, and `msh` remains the whole mesh.
        """
        zone, flags = copy.copy(self), self.halo.extend(chosen)
        zone.parent, zone.in_parent, zone.halo = self, np.flatnonzero(flags), self.halo.part(chosen)
        zone.count, zone.num_owned = zone.halo.size, zone.halo.num_owned
        zone.num_global, zone.owned = self.comm.allreduce(zone.num_owned), slice(0, zone.num_owned)
        first = offset(self.comm, zone.num_owned)
        zone.global_index = zone.halo.extend(first + np.arange(zone.num_owned))
        for name in ("global_vertices", "owns_vertex", "opposite", "facet_permutation"):
            setattr(zone, name, getattr(self, name)[flags])
        # The last entry answers for the neighbour -1.
        rows = np.append(np.where(flags, np.cumsum(flags) - 1, -1), -1).astype(np.int32)
        zone.neighbour = rows[self.neighbour[flags]]
        zone.cut = self.cut[flags] | ((zone.neighbour < 0) & (self.neighbour[flags] >= 0))
        zone.geometry = self.geometry.part(zone.in_parent, zone.num_owned)
        return zone

    @property
    def in_whole(self) -> np.ndarray:
        """The row of each owned cell in the user's mesh."""
        if self.parent is None:
            return np.arange(self.num_owned)
        return self.parent.in_whole[self.in_parent[self.owned]]

    def on_whole(self, values: np.ndarray) -> np.ndarray:
        """Move (owned cells, ...) values to the user's mesh, with zeros outside this zone."""
        if self.parent is None:
            return values
        padded = np.zeros((self.parent.num_owned, *values.shape[1:]))
        padded[self.in_parent[self.owned]] = values
        return self.parent.on_whole(padded)

    def across(self, values: np.ndarray) -> np.ndarray:
        """Give each owned side its neighbour's entry of (cells, facets, ...) values.

        A side on the boundary gets its own entry.
        """
        neighbour = self.neighbour[self.owned]
        entries = values[neighbour, self.opposite[self.owned]]
        on_boundary = np.nonzero(neighbour < 0)
        entries[on_boundary] = values[on_boundary]
        return entries

    def sum_sides(self, values: np.ndarray, degree: int) -> np.ndarray:
        """To (owned cells, facets, facet nodes, components) values, add the neighbours' own."""
        values, summed = np.ascontiguousarray(values), np.empty(values.shape)
        sides = self.neighbour, self.opposite, self.facet_permutation
        halo = self.halo.send(values[self.halo.sent])
        _sum_sides(*sides, self.reference.node_permutations(degree), values, halo, summed)
        return summed

    def place(self, cell: int | np.integer) -> str:
        """Say where a cell is, for messages."""
        return describe_point(self.geometry.x[cell].mean(axis=0))

    def place_of_any(self, cells: np.ndarray) -> str | None:
        """Say where the first owned cell is that any rank lists, or give None. Collective."""
        cells = cells[cells < self.num_owned]
        places = self.comm.allgather(self.place(cells[0]) if len(cells) else None)
        return next(filter(None, places), None)
