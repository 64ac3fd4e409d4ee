"""A point of the body: the cells that hold it, and those that a fit around it may use."""

import functools

import numpy as np

from .._errors import InputError, describe_point
from .._mesh.exchange import anywhere, largest
from .._mesh.reference import ReferenceCell
from .features import CAUSES, Features
from .outline import FACETING

# A bent cell may bulge beyond the sphere through its nodes by this factor.
BULGE = 1.25
# A point is sought in so many steps, from the nearest node of this degree.
_NEWTON_STEPS, _STARTS = 12, 6
# How far outside the mesh a point may lie: as a share of a straight cell, of a bent one, and of
# the body. That covers coordinates typed to a few digits, and points on the true curve.
_OUTSIDE_STRAIGHT, _OUTSIDE_BENT, _OUTSIDE_BODY = 1e-3, 1e-2, 1e-5
# An interface is square to a mirror if it is within this angle of that, besides its own turn.
_SQUARE = np.radians(5)
# A point is near to a part of its cell if the other hats are under this share of the largest.
_SLIGHT = 0.4


def _clamp(reference: ReferenceCell, local: np.ndarray) -> np.ndarray:
    """Move (n, dim) points into the reference cell."""
    if not reference.is_simplex:
        return local.clip(0, 1)
    hats = np.maximum(np.column_stack([1 - local.sum(axis=1), local]), 0)
    return hats[:, 1:] / hats.sum(axis=1, keepdims=True)


def diameters(x: np.ndarray) -> np.ndarray:
    """Give the largest distance within each of n sets of (corners, dim) points."""
    return np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))


class Site:
    """A point at which an output is taken. The construction and all methods are collective.

    Attributes:
        size: the diameter of the largest cell that holds the point.
        outside: its distance from the mesh, or 0.
        allowance: the distance from the mesh up to which it would have been accepted.
        reach: its distance from the farthest node.
    """

    def __init__(
        self, features: Features, point: np.ndarray, cell: int | None = None, allowance: float = 0.0
    ) -> None:
        """Find the point's cells.

        Args:
            features: those of the model and its loads.
            point: its coordinates.
            cell: the global number of a cell that holds it, to choose one side of an interface.
            allowance: a distance from the mesh that is accepted whatever the cells' size.
        """
        self.features, self.model, self.point = features, features.model, point
        mesh, comm = self.model.mesh, self.model.comm
        centres, radii = features.spheres
        distances = np.linalg.norm(centres - point, axis=1)
        self._clearances = distances - BULGE * radii
        corners = mesh.geometry.x[mesh.owned, : len(mesh.reference.vertices)]
        farthest = np.linalg.norm(corners - point, axis=2)
        self.reach = largest(comm, farthest)
        near = np.flatnonzero(self._clearances < radii + allowance)
        self._cells, self._local, self.outside, self.allowance = self._locate(near, allowance)
        hats = mesh.reference.basis(1, self._local)
        self.size = largest(comm, diameters(corners[self._cells]))
        # (cells that hold the point, facets): the sides that do
        self._touched = hats[:, mesh.reference.facet_vertices].sum(axis=2) > 1 - 1e-6
        self._interfaces = features.interfaces[self._cells]
        self._is_chosen = cell is not None
        if not anywhere(comm, mesh.global_index[self._cells] == cell):
            # The stiffest cell, and of those the one that any partition agrees on.
            compliance = np.broadcast_to(self.model.material.compliance, mesh.count)
            keys = [
                (-float(f"{compliance[c]:.6e}"), *centres[c], mesh.global_index[c])
                for c in self._cells
            ]
            cell = max(key for found in comm.allgather(keys) for key in found)[-1]
        self._start = self._cells[mesh.global_index[self._cells] == cell]

    def _locate(
        self, cells: np.ndarray, allowance: float
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Give the nearest of some cells, the point in each, `outside` and `allowance`."""
        mesh, comm = self.model.mesh, self.model.comm
        geometry, reference = mesh.geometry, mesh.reference
        offsets = geometry.x[cells] - self.point
        # From the centre of a strongly bent cell, Newton's method may not find even its vertices.
        starts = mesh.geometry.points(cells, _STARTS) - self.point
        local = reference.nodes(_STARTS)[np.linalg.norm(starts, axis=2).argmin(axis=1)]

        def misses() -> np.ndarray:
            return np.einsum("cn,cni->ci", reference.basis(geometry.degree, local), offsets)

        for _ in range(_NEWTON_STEPS if len(cells) else 0):
            inverses = np.linalg.pinv(geometry.jacobians(cells, local[:, None])[:, 0])
            local = _clamp(reference, local - np.einsum("cki,ci->ck", inverses, misses()))
        distances = np.linalg.norm(misses(), axis=1)
        sizes = 2 * self.features.spheres[1][cells]
        noise = 1e-9 * sizes + 1e-14 * np.abs(self.point).max()
        nearest = min(comm.allgather(distances.min(initial=np.inf)))
        is_nearest = distances <= nearest + noise
        allowance = max(allowance, largest(comm, self._allowed(cells, sizes)[is_nearest]))
        if anywhere(comm, distances <= noise):
            nearest = 0.0
        elif nearest > allowance:
            away = f", by about {nearest:.2g}" if np.isfinite(nearest) else ""
            raise InputError(
                f"The point {describe_point(self.point)} lies outside the body{away}. Give a point "
                "inside it or on its boundary, in the mesh's units."
            )
        return cells[is_nearest], local[is_nearest], float(nearest), allowance

    def _allowed(self, cells: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Give how far outside each of these cells a point of the real part may lie."""
        mesh, curves = self.model.mesh, self.model.curves
        gaps = np.zeros(mesh.num_owned)
        if curves is not None:
            np.maximum.at(gaps, curves.boundary.cell[curves.sides], np.abs(curves.gaps))
        is_curved = ~mesh.geometry.is_affine[cells] & (mesh.geometry.degree > 1)
        shares = np.where(is_curved, _OUTSIDE_BENT, _OUTSIDE_STRAIGHT)
        return shares * sizes + 3 * gaps[cells] + _OUTSIDE_BODY * self.reach

    def refuse_two_values(self, is_stress: bool) -> None:
        """Refuse a point on a crack or, for a stress, on an interface, unless a side is chosen."""
        if self._is_chosen:
            return
        checks = [(self._touched, "where separate parts of the mesh touch, or on a crack")]
        if is_stress:
            checks.append((self._touched & ~self._interfaces, "on an interface"))
        for is_open, place in checks:
            if anywhere(self.model.comm, ~self._reached(self._cells, is_open)):
                raise InputError(
                    f"The point {describe_point(self.point)} lies {place}, so the output has a "
                    "value on each side. Move it a little into the side that you mean; "
                    f"{1e-4 * self.size:.0e} is enough."
                )

    def holders(self, is_stress: bool) -> tuple[np.ndarray, np.ndarray]:
        """Give the owned cells that hold the point on its own side, and its coordinates in them."""
        is_open = self._touched & ~(self._interfaces & is_stress)
        is_own = self._reached(self._cells, is_open)
        return self._cells[is_own], self._local[is_own]

    def nearest_part(self) -> "Site | None":
        """Give the site on the vertex, edge or facet that the point is near to but not on."""
        mesh, found = self.model.mesh, []
        is_start = np.isin(self._cells, self._start)
        for cell, hats in zip(
            self._start, mesh.reference.basis(1, self._local[is_start]), strict=True
        ):
            is_slight = hats < _SLIGHT * hats.max()
            if hats[is_slight].sum() > 1e-6:
                local = (
                    hats[~is_slight] @ mesh.reference.vertices[~is_slight] / hats[~is_slight].sum()
                )
                point = (
                    mesh.reference.basis(mesh.geometry.degree, local[None]) @ mesh.geometry.x[cell]
                )
                found.append((point[0], mesh.global_index[cell]))
        found = [x for listed in mesh.comm.allgather(found) for x in listed]
        return Site(self.features, *found[0]) if found else None

    def near(self, radius: float) -> np.ndarray:
        """List the owned cells that may come within a distance of the point."""
        return np.flatnonzero(self._clearances < radius)

    def connected(self, cells: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Flag those of some owned cells that open sides join to the point, in its material."""
        return self._reached(cells, is_open & ~self.features.interfaces[cells])

    def _reached(self, cells: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        mesh = self.model.mesh
        neighbour, reached = mesh.neighbour[cells], np.zeros(mesh.count, dtype=bool)
        is_open, reached[self._start] = is_open & (neighbour >= 0), True
        while True:
            mesh.halo.update(reached)
            is_new = ~reached[cells] & (is_open & reached[neighbour]).any(axis=1)
            if not anywhere(mesh.comm, is_new):
                return reached[cells]
            reached[cells[is_new]] = True

    @functools.cached_property
    def cause_of_singularity(self) -> str | None:
        """What can make the stress unbounded at the point, if anything."""
        features, mesh = self.features, self.model.mesh
        if features.are_near_spread_forces(self.point[None])[0]:
            return "a point load or line support that was spread"
        touched = np.zeros((mesh.num_owned, mesh.reference.num_facets), dtype=bool)
        touched[self._cells] = self._touched
        boundary = features.boundary
        on_side = boundary.extend(
            touched[boundary.cell[: boundary.count], boundary.facet[: boundary.count]]
        )
        causes = features.corners[on_side[boundary.side] & on_side[boundary.other]]
        if cause := max(mesh.comm.allgather(int(causes.max(initial=0)))):
            return CAUSES[cause]
        if anywhere(mesh.comm, touched & features.data_jumps):
            return "a jump in the prescribed values"
        return "a corner between materials" if self._is_junction() else None

    def _is_junction(self) -> bool:
        """Tell whether an interface kinks here, or meets a boundary that is no mirror."""
        model, cells = self.model, self._cells
        normals, held = model.mesh.geometry.normals[cells], model.dirichlet[cells]
        is_outer = self._touched & (model.mesh.neighbour[cells] < 0)
        is_mirror = (held.any(axis=2) & ~held.all(axis=2)) | (model.components == 1)
        inner, mirrors = (
            np.vstack(model.comm.allgather(normals[sides]))
            for sides in (self._touched & self._interfaces, is_outer & is_mirror)
        )
        meets_a_face = anywhere(model.comm, is_outer & ~is_mirror)
        is_kinked = (np.abs(inner @ inner.T) < np.cos(FACETING)).any()
        slack = _SQUARE + largest(model.comm, self.features.outline.turns(cells)) / 2
        is_oblique = (np.abs(inner @ mirrors.T) > np.sin(min(slack, FACETING / 2))).any()
        return bool(len(inner) and (meets_a_face or is_kinked or is_oblique))
