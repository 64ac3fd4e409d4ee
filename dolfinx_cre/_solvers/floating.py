"""The rigid motions that the supports leave free, body by body."""

from mpi4py import MPI

import numpy as np

from .._errors import InputError, describe_point
from .._kernels.sets import add_rows
from .._mesh.dofmap import number_bodies
from .._mesh.exchange import total
from .._problem.model import CellModel
from .._problem.residual import Residual
from .._problem.strains import rigid_modes

# A load may miss balance by this share of its size, which covers data typed to eight digits.
_IMBALANCE = 1e-8


class FreeMotions:
    """The kernel of a(u, v) under the supports. Collective.

    Attributes:
        exist: whether any body can move.
    """

    def __init__(self, model: CellModel, with_lower_order: bool = True) -> None:
        self._model = model
        mesh, degree = model.mesh, model.rigid_degree
        self._body, self._count = number_bodies(mesh)
        cell, facet, component = model.dirichlet_sides
        nodes = model.reference.facet_nodes(degree)[facet]
        on_supports = np.take_along_axis(mesh.geometry.points(cell, degree), nodes[..., None], 1)
        self._centre, self._radius = self._extent(on_supports, cell)
        unsupported = self._radius == 0
        if unsupported.any():
            whole = self._extent(mesh.geometry.x[mesh.owned], np.arange(mesh.num_owned))
            self._centre[unsupported], self._radius[unsupported] = (x[unsupported] for x in whole)

        rows = self._modes(on_supports, cell)[np.arange(len(cell)), :, component]
        restraint = self._normalised(self._sum(rows.swapaxes(1, 2) @ rows, cell))
        if with_lower_order and model.has_lower_order:
            cells = np.arange(mesh.num_owned)
            modes = self._modes(mesh.geometry.points(cells, degree), cells)
            products = model.lower_order(degree).products(modes)
            restraint += self._normalised(self._sum(products, cells))
        values, vectors = np.linalg.eigh(restraint)
        # (bodies, modes, modes): the free combinations as columns, and zeros for the others.
        self._free = vectors * (values < 1e-12)[:, None, :]
        self.exist = bool(self._free.any())

    def _sum(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        summed = np.zeros((self._count, int(np.prod(values.shape[1:]))))
        flat = np.ascontiguousarray(values).reshape(len(cells), summed.shape[1])
        add_rows(summed, self._body[cells], flat)
        return total(self._model.comm, summed).reshape(self._count, *values.shape[1:])

    @staticmethod
    def _normalised(matrices: np.ndarray) -> np.ndarray:
        trace = np.trace(matrices, axis1=1, axis2=2)
        return matrices / np.where(trace > 0, trace, 1)[:, None, None]

    def _extent(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each body's centre and radius of gyration, from (n, k, dim) points."""
        count = np.maximum(self._sum(np.ones(len(cells)), cells), 1)
        centre = self._sum(points.mean(axis=1), cells) / count[:, None]
        squares = ((points - centre[self._body[cells], None]) ** 2).sum(axis=2).mean(axis=1)
        return centre, np.sqrt(self._sum(squares, cells) / count)

    def _modes(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        body = self._body[cells]
        scaled = (points - self._centre[body, None]) / self._radius[body, None, None]
        return rigid_modes(scaled, self._model.components)

    def _free_modes(self, cells: np.ndarray, degree: int) -> np.ndarray:
        """Give the free rigid motions on some cells, as (n, nodes, components, modes)."""
        points = self._model.mesh.geometry.points(cells, degree)
        return self._modes(points, cells) @ self._free[self._body[cells], None]

    def anchors(self, degree: int) -> dict[int, np.ndarray]:
        """Give the projector on the free motions of one owned cell in each free body.

        An anchor of that shape makes the matrix regular, and stays slack under a balanced load.
        The projectors are (components, components, nodes, nodes).
        """
        if not self.exist:
            return {}
        mesh = self._model.mesh
        index = mesh.global_index[mesh.owned]
        first = np.full(self._count, mesh.num_global)
        np.minimum.at(first, self._body, index)
        first = total(mesh.comm, first, MPI.MIN)[self._free.any(axis=(1, 2))]
        cells = np.flatnonzero(np.isin(index, first))
        projectors = {}
        for cell, modes in zip(cells, self._free_modes(cells, degree), strict=True):
            modes = modes[..., modes.any(axis=(0, 1))]
            basis = np.linalg.qr(modes.reshape(-1, modes.shape[2]))[0].reshape(modes.shape)
            projectors[int(cell)] = np.einsum("iak,jbk->abij", basis, basis)
        return projectors

    def _forces(self, work: np.ndarray) -> np.ndarray:
        """Give each body's largest work of (owned cells, nodes, m) forces on a free motion."""
        cells = np.arange(len(work))
        modes = self._free_modes(cells, self._model.rigid_degree)
        return np.abs(self._sum(np.einsum("cia,ciak->ck", work, modes), cells)).max(axis=1)

    def largest_force(self, residual: Residual) -> float:
        """Give the most work that a residual does on a free motion of unit size."""
        if not self.exist:
            return 0.0
        return float(self._forces(residual.work(self._model.rigid_degree)).max())

    def imbalance(self, residual: Residual, gross_force: float, complaint: str) -> float:
        """Give a residual's `largest_force`, or refuse it if that is more than round-off.

        The complaint has fields for the body's place and for the share that is unbalanced.
        """
        if not self.exist:
            return 0.0
        model = self._model
        cells, degree = np.arange(model.mesh.num_owned), model.rigid_degree
        loads, whole = residual.loads().work(degree), residual.work(degree)
        reach = np.abs(self._free_modes(cells, degree)).max(axis=(2, 3))
        sizes = np.einsum("cia,ci->c", np.abs(loads) + 1e-5 * np.abs(whole), reach)
        # Round-off is relative to what cancels: prestress and stress, or a load's ups and downs.
        slack = np.full(len(cells), 1e-13 * gross_force)
        for members, part in residual.load_parts():
            squares = (part.values**2).sum(axis=2).max(axis=1)
            if part.remainder is not None:
                squares += np.abs(np.einsum("cii->c", part.remainder))
            np.add.at(slack, members, 1e-13 * np.sqrt(squares))
            if part.quadrature_error is not None:
                np.add.at(slack, members, model.components * part.quadrature_error)
        allowed = _IMBALANCE * sizes + slack * reach.max(axis=1)
        forces = self._forces(whole)
        unbalanced = forces > self._sum(allowed, cells)
        share = forces / np.maximum(self._sum(sizes, cells), 1e-300)
        if unbalanced.any():
            body = unbalanced.argmax()
            raise InputError(complaint.format(describe_point(self._centre[body]), share[body]))
        return float(forces.max())
