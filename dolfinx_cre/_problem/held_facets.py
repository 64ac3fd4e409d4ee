"""Which facets a set of held dofs certainly means, as far as the geometry can tell.

A facet whose dofs are all held is *covered*. It may be covered by accident, like the corner
triangle of a free face between two held ones. People hold whole faces, so a smooth patch of
covered facets is meant if it has a dof that no other patch explains. docs/coverage.md states the
rule for users.
"""

import functools
import itertools

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._mesh.cells import Cells
from .._mesh.dofmap import merge_labels
from .._mesh.exchange import anywhere, offset, total

# The most that a patch may bend between two facets. Flat faces explain what they can first, then
# curved ones, and then those that are as coarse as a pentagon.
_FLAT, _CURVED, _COARSE = np.radians([1e-3, 25, 75])
# An edge that a free vertex sees under a right angle is the diagonal of a box with a free corner.
# Where the cells are distorted, those seen under the least angles are the likeliest to be meant.
_SIGHTS = np.radians([65, 72, 80])
# A triangle with an angle below this, and no right one, does not show which side is a diagonal.
_THIN = np.radians(12)
# A rim runs straight through a vertex if it turns by less than this share of a triangle's angle.
_STRAIGHT = 0.5
# Points lie in one plane if their least second moment is under the first share of their greatest,
# or under the second share of their squared coordinates, which is round-off.
_PLANAR, _ROUND_OFF = 1e-12, 1e-24


def _angles(x: np.ndarray) -> np.ndarray:
    """Compute the (n, 3) angles of triangles from their (n, 3, dim) corners."""
    sides = np.roll(x, 1, axis=1) - x
    sides /= np.linalg.norm(sides, axis=2, keepdims=True)
    return np.arccos(np.clip(-(sides * np.roll(sides, -1, axis=1)).sum(axis=2), -1, 1))


class NearbyFacets:
    """The covered facets, and the boundary around them, on owned and halo cells.

    Flags on facets agree between ranks. Flags on nodes are right on the owned cells, whose
    neighbourhoods the halo completes. All methods are collective.

    Attributes:
        comm: the mesh's communicator.
        nodes: (facets, dofs of a facet): local numbers, below `num_nodes`.
        on_boundary: (facets,).
        is_linear: whether all dofs lie on vertices.
    """

    def __init__(
        self, mesh: Cells, dofs: np.ndarray, is_held: np.ndarray, closure: np.ndarray
    ) -> None:
        """Take each cell's global dofs, flags for the held ones, and each facet's local dofs."""
        self._mesh, self.comm = mesh, mesh.comm
        (self._cells,) = np.nonzero(is_held.any(axis=1))
        unique, cell_nodes = np.unique(dofs[self._cells], return_inverse=True)
        self._cell_nodes = cell_nodes.reshape(len(self._cells), dofs.shape[1])
        self.num_nodes = len(unique)
        outer = mesh.halo.extend(mesh.neighbour[mesh.owned] < 0)[self._cells]
        self._row, facet = np.nonzero(outer | is_held[self._cells][:, closure].all(axis=2))
        self._sides = self._cells[self._row], facet
        side_nodes = self._cell_nodes[self._row[:, None], closure[facet]]
        _, first, of_side = np.unique(
            np.sort(side_nodes, axis=1), axis=0, return_index=True, return_inverse=True
        )
        self._of_side = of_side.ravel()
        self.nodes, self.on_boundary = side_nodes[first], outer[self._row, facet][first]
        self._is_owned = self._any_side(self._sides[0] < mesh.num_owned)
        corners = self._sides[0][first, None], mesh.reference.facet_vertices[facet[first]]
        self._x = mesh.geometry.x[corners]
        self._vertices = self._cell_nodes[self._row[first, None], corners[1]]
        self.is_linear = self.nodes.shape == self._vertices.shape

    def _any_side(self, flags: np.ndarray) -> np.ndarray:
        return np.bincount(self._of_side, flags, len(self.nodes)) > 0

    def _from_owners(self, values: np.ndarray) -> np.ndarray:
        """Give each side its owner's entry of (facets,) values."""
        if self._mesh.comm.size == 1:
            return values[self._of_side]
        table = self.to_sides(values)
        self._mesh.halo.update(table)
        return table[self._sides]

    def _agreed(self, flags: np.ndarray) -> np.ndarray:
        return self._any_side(self._from_owners(flags))

    def to_sides(self, values: np.ndarray) -> np.ndarray:
        """Turn (facets, ...) values into (cells, facets, ...), with zeros elsewhere."""
        table = np.zeros((*self._mesh.neighbour.shape, *values.shape[1:]), dtype=values.dtype)
        table[self._sides] = values[self._of_side]
        return table

    def from_sides(self, flags: np.ndarray) -> np.ndarray:
        """Turn (cells, facets, k) flags on the sides into (facets, k) flags."""
        return np.column_stack([self._any_side(column) for column in flags[self._sides].T])

    def to_nodes(self, dofmap: np.ndarray, flags: np.ndarray) -> np.ndarray:
        """Turn flags on DOLFINx's dofs into (nodes, components), by the owned cells' dofmap."""
        halo, nodal = self._mesh.halo, np.zeros((self.num_nodes, flags.shape[1]), dtype=bool)
        mine, theirs = np.split(self._cells, [np.searchsorted(self._cells, halo.num_owned)])
        arrived = halo.send(flags[dofmap[halo.sent]])[theirs - halo.num_owned]
        nodal[self._cell_nodes] = np.concatenate([flags[dofmap[mine]], arrived])
        return nodal

    def uses(self, chosen: np.ndarray) -> np.ndarray:
        """Count the chosen facets that each node lies on."""
        return np.bincount(self.nodes[chosen].ravel(), minlength=self.num_nodes)

    def adds_dofs(self, held: np.ndarray) -> np.ndarray:
        """Flag the facets that have a dof on none of the held ones."""
        return self._agreed((self.uses(held) == 0)[self.nodes].any(axis=1))

    def needed(self, covered: np.ndarray) -> np.ndarray:
        """Flag the covered facets that have a dof which lies on no other covered facet."""
        return covered & self._agreed((self.uses(covered) == 1)[self.nodes].any(axis=1))

    def spared(self, held: np.ndarray, loaded: np.ndarray) -> np.ndarray:
        """Flag the loaded facets whose dofs all lie on held facets that are not loaded."""
        return self._agreed(loaded) & ~self.adds_dofs(held & ~loaded)

    def partly_free_sides(self, is_held: np.ndarray) -> np.ndarray:
        """Count the cells beside each facet that have a free dof, given the held nodes."""
        is_partly_free = ~is_held[self._cell_nodes].all(axis=1)
        counts = np.bincount(self._of_side, is_partly_free[self._row], len(self.nodes))
        counts[self._of_side] = self._from_owners(counts)
        return counts

    @functools.cached_property
    def _ridges(self) -> np.ndarray:
        """(ridges of a facet, their corners): a facet's edges, or its ends in 2D."""
        return np.array(basix.topology(self._mesh.reference.facet.kind)[-2])

    @functools.cached_property
    def _hinges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair of facets with a common ridge: (2, pairs) facets and ridges, and the bend."""
        ends = self._x[:, self._ridges]
        inwards = self._x.mean(axis=1, keepdims=True) - ends[:, :, 0]
        if self._mesh.dim == 3:
            along = ends[:, :, 1] - ends[:, :, 0]
            along /= np.linalg.norm(along, axis=2, keepdims=True)
            inwards -= along * (inwards * along).sum(axis=2, keepdims=True)
        inwards /= np.linalg.norm(inwards, axis=2, keepdims=True)
        vertices = self._vertices[:, self._ridges].astype(np.int64)
        keys = (vertices.min(axis=2) * self.num_nodes + vertices.max(axis=2)).ravel()
        order, pairs = np.argsort(keys, kind="stable"), [np.empty((2, 0), dtype=np.int64)]
        for step in itertools.count(1):
            (same,) = np.nonzero(keys[order[step:]] == keys[order[:-step]])
            if len(same) == 0:
                break
            pairs.append(order[np.array([same, same + step])])
        facets, ridges = np.divmod(np.hstack(pairs), len(self._ridges))
        chord = np.linalg.norm(inwards[facets, ridges].sum(axis=0), axis=1)
        return facets, ridges, 2 * np.arcsin(np.minimum(chord / 2, 1))

    def _patches(self, members: np.ndarray, most_bend: float) -> tuple[np.ndarray, int]:
        """Label each member by its smooth patch, over all ranks, and count the patches."""
        facets, _, bend = self._hinges
        is_alike = self.on_boundary[facets[0]] == self.on_boundary[facets[1]]
        links = facets[:, members[facets].all(axis=0) & is_alike & (bend <= most_bend)]
        graph = scipy.sparse.coo_array((np.ones(links.shape[1]), links), shape=(len(members),) * 2)
        kept, local = np.unique(
            connected_components(graph, directed=False)[1][members], return_inverse=True
        )
        labels = np.full(len(members), -1)
        labels[members] = local + offset(self._mesh.comm, len(kept))
        same = np.column_stack([labels[self._of_side], self._from_owners(labels)])
        merged, count = merge_labels(self._mesh.comm, len(kept), same[members[self._of_side]])
        labels[members] = merged[labels[members]]
        return labels, count

    def _rim(self, members: np.ndarray) -> np.ndarray:
        """Flag the facets' corners at which members end on a smooth part of the boundary."""
        facets, ridges, bend = self._hinges
        ends = self.on_boundary[facets].all(axis=0) & (bend <= _CURVED)
        ends = ends & members[facets] & ~members[facets[::-1]]
        rim = np.zeros(self._vertices.shape, dtype=bool)
        rim[facets[ends][:, None], self._ridges[ridges[ends]]] = True
        return rim

    def _in_patch_with(self, patches: tuple[np.ndarray, int], flags: np.ndarray) -> np.ndarray:
        """Flag the facets that share a patch with a flagged one."""
        labels, count = patches
        found = np.zeros(count + 1, dtype=bool)
        found[labels[flags & (labels >= 0) & self._is_owned]] = True
        return total(self._mesh.comm, found, MPI.LOR)[labels]

    def _in_meant_patches(
        self, members: np.ndarray, surfaces: np.ndarray, inner: np.ndarray, most_bend: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find the smooth patches of `members` that have a dof of their own.

        A dof is a patch's own if no other patch has it on one of the `surfaces`. A mere part of a
        face is no likelier than the `inner` facets, so its dof must not lie on those either.

        Returns:
            The (facets,) in such patches, and the surfaces in the wide ones. A patch is wide if
            all the dofs of one of its facets are its own.
        """
        labels, count = patches = self._patches(members, most_bend)
        least, most = np.full(self.num_nodes, count), np.full(self.num_nodes, -1)
        np.minimum.at(least, self.nodes[surfaces], labels[surfaces, None])
        np.maximum.at(most, self.nodes[surfaces], labels[surfaces, None])
        is_partial = self._in_patch_with(patches, self._rim(members).any(axis=1))
        is_contested = is_partial[:, None] & (self.uses(inner) > 0)[self.nodes]
        is_own = (least == most)[self.nodes] & ~is_contested & surfaces[:, None]
        meant, wide = (self._in_patch_with(patches, x) for x in (is_own.any(1), is_own.all(1)))
        return meant, wide & surfaces

    def _last_steps(self, covered: np.ndarray, sheets: np.ndarray) -> np.ndarray:
        """Flag the linear facets that may be a gap between a support and a sheet's foot."""
        if self.nodes.shape != self._vertices.shape or not anywhere(self._mesh.comm, sheets):
            return np.zeros_like(covered)
        patches, rim = self._patches(covered, _FLAT), self._rim(covered)
        is_foot = np.zeros(self.num_nodes, dtype=bool)
        is_foot[self._vertices[rim]] = True
        is_foot &= self.uses(self._in_patch_with(patches, sheets)) > 0
        is_partial = self._in_patch_with(patches, rim.any(axis=1))
        return self._agreed(is_partial & is_foot[self.nodes].any(axis=1))

    def _notches(self, members: np.ndarray) -> np.ndarray:
        """Flag the linear triangles that may only fill an inner corner of a support's rim.

        The rim is where a support ends on a smooth surface. A triangle on it is meant if the rim
        runs straight through one of its ends, and does not turn inwards at the other. If its side
        on the rim may be the diagonal of a box, the rim must run straight through both ends.
        """
        if self.nodes.shape[1] != 3 or self._mesh.dim != 3:
            return np.zeros_like(members)
        facets, ridges, bend = self._hinges
        outer = self.on_boundary[facets]
        is_smooth = bend <= np.where(outer[0], _CURVED, _FLAT)
        continues = members[facets].all(axis=0) & is_smooth
        continues = np.where(outer[0] == outer[1], continues, True)
        is_rim = np.repeat(~self.on_boundary[:, None], 3, axis=1)
        is_rim[facets[:, continues], ridges[:, continues]] = False
        ends = outer.all(axis=0) & is_smooth & ~continues
        is_rim[facets[:, ends], ridges[:, ends]] = True
        # A rim may end at any angle on an edge of the body, unless the support goes on beyond it.
        at_edge = np.zeros(self.num_nodes)
        creases = outer.all(axis=0) & ~is_smooth
        joins = creases & members[facets].all(axis=0) & (bend > _COARSE)
        for hinges, turn in ((creases, -np.inf), (joins, np.inf)):
            at_edge[self._vertices[facets[0, hinges, None], self._ridges[ridges[0, hinges]]]] = turn

        angles = _angles(self._x)
        sheets = np.where(self.on_boundary, 0, self._patches(members, _FLAT)[0] + 2)
        keys = (sheets[:, None] * self.num_nodes + self._vertices).ravel()
        fan = np.unique(keys, return_inverse=True)[1]
        held, whole = (
            np.bincount(fan, (angles * weight[:, None]).ravel())[fan].reshape(-1, 3)
            for weight in (members, self.on_boundary)
        )
        turn = (held - np.where(self.on_boundary[:, None], whole / 2, np.pi)) / angles
        turn = (turn + np.where(self.on_boundary[:, None], at_edge[self._vertices], 0))[
            :, self._ridges
        ]
        is_diagonal = np.pi - angles[:, self._ridges].sum(axis=2) > _SIGHTS[0]
        is_diagonal |= angles.min(axis=1, keepdims=True) < _THIN
        is_plain = (np.abs(turn) < _STRAIGHT).sum(axis=2) > is_diagonal
        is_plain &= (turn < _STRAIGHT).all(axis=2)
        # Nobody draws a rim on a rough surface. There, all that is covered is meant.
        is_rough = np.zeros_like(members)
        is_rough[facets[:, creases & (bend <= _COARSE)]] = True
        is_rough[facets[:, bend <= _FLAT]] = False
        return self._agreed(members & ~is_rough & (is_rim & ~is_plain).any(axis=1))

    def _sights(self, is_held: np.ndarray) -> np.ndarray:
        """Find the widest angle under which a free vertex sees an edge of each facet across a cell.

        A facet with a wide angle probably cuts an inner corner of the held region. The angles are
        zero unless the elements are linear simplices, since no other facet cuts a corner.
        """
        mesh = self._mesh
        if not (self.is_linear and mesh.reference.is_simplex):
            return np.zeros(len(self.nodes))
        edges = np.array(list(itertools.combinations(range(mesh.dim), 2)))
        ends = np.sort(self.nodes[:, edges], axis=2).astype(np.int64)
        keys, of_edge = np.unique(ends[..., 0] * self.num_nodes + ends[..., 1], return_inverse=True)
        widest, flags = np.zeros(len(keys)), is_held[self._cell_nodes]
        for a, b, c in itertools.permutations(range(mesh.dim + 1), 3):
            first, second = self._cell_nodes[:, [a, b]].T.astype(np.int64)
            (rows,) = np.nonzero(flags[:, a] & flags[:, b] & ~flags[:, c] & (first < second))
            x = mesh.geometry.x[self._cells[rows]]
            angles, key = _angles(x[:, [a, b, c]]), first[rows] * self.num_nodes + second[rows]
            # The long side of a thin box is seen under nearly a right angle too.
            seen = np.isin(key, keys) & (np.abs(angles[:, :2] - np.pi / 2) > _FLAT).all(axis=1)
            angles = np.where(angles.min(axis=1) < _THIN, np.pi, angles[:, 2])
            np.maximum.at(widest, keys.searchsorted(key[seen]), angles[seen])
        sights = widest[of_edge.reshape(ends.shape[:2])].max(axis=1)
        sights[self._of_side] = self._from_owners(sights)
        return sights

    def _boundary_first(self, covered: np.ndarray, is_held: np.ndarray) -> np.ndarray:
        """Flag the surfaces that could explain the dofs. None lies inside a held region."""
        outer = covered & self.on_boundary
        return outer | (covered & (self.partly_free_sides(is_held) > 0) & self.adds_dofs(outer))

    def meant(
        self, covered: np.ndarray, is_held: np.ndarray, held: np.ndarray, by_all: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Explain the dofs that `held` leaves out by covered facets, the surest first.

        `covered` has the facets that may explain them, and `is_held` the nodes that are held.
        `by_all` has the facets that all the bcs cover together.

        Returns:
            The facets that are then held, and those that the remaining dofs would have to be
            guessed from.
        """
        comm = self._mesh.comm
        held, left = held | self.needed(covered), covered & self.adds_dofs(held)
        if not anywhere(comm, left & ~held):
            return held, left & ~held
        surfaces = self._boundary_first(covered, is_held)
        free_sides = self.partly_free_sides(is_held) * (covered & ~self.on_boundary)
        sheets = surfaces & (free_sides == 2)
        is_face = self._in_faces(covered)
        rivals = (free_sides > 0) & is_face
        cuts = covered & ~self.on_boundary & ~sheets
        if anywhere(comm, cuts):
            cuts &= self._sights(is_held) > _SIGHTS[np.where(surfaces, -1, 0)]
        notches, steps = self._notches(covered), self._last_steps(covered, sheets)
        bridges = np.zeros_like(covered)
        # A plane goes on through a corner where boundary facets explain its dofs. A coarsely bent
        # surface of a region that is all held may only be the side of a wedge.
        thin = sheets | (surfaces & self.on_boundary)
        for most_bend, members in ((_FLAT, covered), (_CURVED, surfaces), (_COARSE, thin)):
            patches, wide = self._in_meant_patches(members, surfaces, rivals, most_bend)
            cuts &= ~(wide & (most_bend == _FLAT))
            held = held | (patches & left & ~(notches | steps | cuts | bridges))
            rest = covered & self.adds_dofs(held)
            if not anywhere(comm, rest):
                return held, rest
            # The smooth parts of a rough surface must not displace its other facets.
            if most_bend == _FLAT:
                left, faces = rest, patches & is_face & surfaces & ~cuts
                # A sheet or a lone inner triangle may only join flat faces that have all its dofs.
                bridges = (free_sides == 2) | ~(is_face | self.on_boundary)
                bridges &= ~patches & ~self.adds_dofs(held | faces)

        # Dofs that fill a region mean its facets. Others may be those of faces that lie close.
        plain, sights = sheets, self._sights(is_held)
        if self._fills_a_region(by_all):
            is_solid = (self.partly_free_sides(is_held) == 0) & ~notches
            plain = covered & (~self.on_boundary | is_solid)
        for members, limit in itertools.product((plain & is_face, plain), _SIGHTS):
            held = held | (members & ~bridges & (sights < limit) & self.adds_dofs(held))
        # A doubtful facet, or a rough one, is meant after all unless a face has the same dofs.
        left = covered & self.adds_dofs(held)
        has_rival = (self.uses(left & surfaces & is_face & ~patches) > 0) & (self.uses(held) == 0)
        # A cell without a free dof does not show which of its facets on the boundary are meant.
        rough = (
            left & self.on_boundary & ~is_face & ~notches & (self.partly_free_sides(is_held) > 0)
        )
        choice = (patches & ~cuts & ~bridges) | rough
        choice &= ~self._agreed(has_rival[self.nodes].any(axis=1))
        for limit in (*_SIGHTS, np.inf):
            held = held | (choice & (sights * notches < limit) & self.adds_dofs(held))
        left = covered & self.adds_dofs(held)
        return held, left & (self.on_boundary | self.adds_dofs(covered & self.on_boundary))

    def _in_faces(self, covered: np.ndarray) -> np.ndarray:
        """Flag all facets except the triangles that no covered facet continues in their plane."""
        facets, _, bend = self._hinges
        pairs = facets[:, covered[facets].all(axis=0) & (bend <= _FLAT)]
        return self._agreed(np.isin(np.arange(len(covered)), pairs)) | (len(self._ridges) != 3)

    def _fills_a_region(self, covered: np.ndarray) -> bool:
        """Tell whether the covered vertices inside the body span more than a plane, or 2D line."""
        mine = covered & self._is_owned
        points = self._x[mine][self.uses(self.on_boundary)[self._vertices[mine]] == 0]
        comm = self._mesh.comm
        offsets = points - total(comm, points.sum(axis=0)) / max(comm.allreduce(len(points)), 1)
        extents = np.linalg.eigvalsh(total(comm, offsets.T @ offsets))
        noise = _ROUND_OFF * comm.allreduce(float((points**2).sum()))
        return bool(extents[0] > _PLANAR * extents[-1] + noise)
