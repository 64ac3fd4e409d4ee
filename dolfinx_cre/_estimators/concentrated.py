"""Find a load case's concentrated forces: its point loads, and the reactions of its pins."""

import dataclasses
from collections.abc import Iterator

import dolfinx
import numpy as np
import ufl

from .._certify.nodal_forces import NodalForces
from .._errors import InputError
from .._mesh.dofmap import number_bodies
from .._mesh.exchange import anywhere, largest, total
from .._mesh.transfer import sum_over_ranks
from .._problem.arguments import Arguments
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.residual import Residual, project_residual
from .._problem.strains import rigid_modes
from .._runtime import phase

# Nodal forces as shares of the cells' largest: round-off, and more than a converged solve leaves.
_ROUND_OFF, _CONCENTRATED = 1e-7, 1e-3
_MOST_LOADED_NODES = 128


def without_point_loads(arguments: Arguments) -> tuple[Arguments, ufl.Form | None]:
    """Take the loads on vertices and ridges out of the arguments, and return them beside."""
    form = arguments.a if arguments.is_residual else arguments.L
    kept, taken = [], []
    for integral in () if form is None else form.integrals():
        alone = ufl.Form([integral])
        if integral.integral_type() in ("vertex", "ridge"):
            alone = ufl.algorithms.expand_derivatives(alone)
            if arguments.uh not in alone.coefficients():  # else it is a spring, and is refused
                taken += alone.integrals()
                continue
        kept.append(integral)
    if not taken:
        return arguments, None
    rest = ufl.Form(kept) if kept else None
    if arguments.is_residual:
        return dataclasses.replace(arguments, a=rest), -ufl.Form(taken)
    return dataclasses.replace(arguments, L=rest), ufl.Form(taken)


def _added_loads(nodal: NodalForces, forces: np.ndarray, level: float) -> np.ndarray:
    """Flag the local dofs whose unexplained forces look like point loads added to the vector."""
    is_loaded = np.abs(forces).max(axis=1) > _CONCENTRATED * level
    # A forgotten bc loads facet after facet, and an unfinished solve loads most nodes.
    whole = nodal.boundary_dofs[is_loaded[nodal.boundary_dofs].all(axis=1)]
    is_a_surface = largest(nodal.model.comm, nodal.summed(whole, np.ones((*whole.shape, 1)))) > 1
    most = min(_MOST_LOADED_NODES, nodal.count(nodal.free.any(axis=1)) / 3)
    if is_a_surface or nodal.count(is_loaded) > most:
        return np.zeros_like(is_loaded)
    # A load inside a cell gives a share to each of its nodes, however small.
    inside = nodal.dofmap[is_loaded[nodal.dofmap].sum(axis=1) > 1]
    return is_loaded | (nodal.summed(inside, np.ones((*inside.shape, 1)))[:, 0] > 0)


def _concentrated_forces(
    nodal: NodalForces, residual: Residual, point_loads: ufl.Form | None
) -> np.ndarray:
    """Give the point loads and the reactions on pins and lines, as (local dofs, components)."""
    model, comm, pins = nodal.model, nodal.model.comm, nodal.model.supports.pins
    work = residual.work(model.degree)
    level, unbalanced = largest(comm, work), -nodal.exact(work)
    loads, sign = np.zeros_like(unbalanced), model.sign
    if point_loads is not None:
        vector = dolfinx.fem.assemble_vector(dolfinx.fem.form(point_loads))
        loads = sign * sum_over_ranks(
            nodal.space.dofmap.index_map, vector.array.reshape(loads.shape)
        )
    rest = (unbalanced - loads) * nodal.free
    if largest(comm, rest) > _CONCENTRATED * level:
        # The solve's own quadrature may explain it.
        rest = (-sign * nodal.as_assembled() - loads) * nodal.free
        if point_loads is None:  # else they may have changed since the solve
            loads = rest * _added_loads(nodal, rest, level)[:, None]
            rest -= loads
    forces = np.where(pins, unbalanced * (np.abs(unbalanced) > _ROUND_OFF * level), loads)
    if anywhere(comm, forces != 0) and largest(comm, rest) > _CONCENTRATED * level:
        place, size = nodal.locate(rest)
        raise InputError(
            "spread takes the concentrated forces from uh, which must then have converged. "
            f"But it leaves a force of {size:.3g} at {place} that is no point load. Solve to a "
            "tighter tolerance, and pass all the loads and bcs of that solve."
        )
    return forces


@dataclasses.dataclass
class ConcentratedForces:
    """The nodes with concentrated forces, on all ranks. Each array has a row per node.

    Attributes:
        pins: all nodes of pins and line supports, with or without a reaction, if there are any.
    """

    points: np.ndarray
    forces: np.ndarray
    is_pin: np.ndarray
    is_inner: np.ndarray
    bodies: np.ndarray
    pins: "ConcentratedForces | None" = None


def _gather(nodal: NodalForces, forces: np.ndarray, bodies: np.ndarray) -> ConcentratedForces:
    model = nodal.model
    cells = np.ones((*nodal.dofmap.shape, 2))
    cells[..., 1] = bodies[:, None]
    count, summed = nodal.summed(nodal.dofmap, cells).T
    x = nodal.space.tabulate_dof_coordinates()[:, : model.mesh.dim]
    (rows,) = np.nonzero(forces[: nodal.owned].any(axis=1))
    columns = (
        x,
        forces,
        model.supports.pins,
        nodal.is_inner,
        (summed // count.clip(1)).astype(int),
    )
    gathered: list = [np.concatenate(model.comm.allgather(column[rows])) for column in columns]
    return ConcentratedForces(*gathered)


def free_motions(
    model: CellModel, nodes: ConcentratedForces, bodies: np.ndarray, degree: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Find the rigid motions that no support on facets holds, in the nodes' bodies. Collective.

    Yields:
        For each body, flags of its nodes and of its owned cells, and the k motions at the cells'
        (cells, nodes of the degree, components, k) and at the nodes (nodes, components, k).
    """
    dofmap, x = model.nodes(degree), model.mesh.geometry.points(model.mesh.owned, degree)
    held, length = model.dirichlet_dofs(degree)[dofmap.list[model.mesh.owned]], model.diameter
    for body in np.unique(nodes.bodies):
        own, cells = nodes.bodies == body, bodies == body
        centre = nodes.points[own].mean(axis=0)
        modes, at_nodes = (
            rigid_modes((y - centre) / length, model.components)
            for y in (x[cells], nodes.points[own])
        )
        on_supports = modes[held[cells]]
        restraints, motions = np.linalg.eigh(total(model.comm, on_supports.T @ on_supports))
        free = motions[:, restraints <= 1e-12 * restraints[-1]]
        yield own, cells, modes @ free, at_nodes @ free


def _balance(residual: Residual, nodes: ConcentratedForces, bodies: np.ndarray) -> None:
    """Take the solver's error out of the forces, where no support on facets can take it.

    Statics then decides the pins' reactions, as it must for the problem to have a solution.
    """
    model, degree = residual.model, residual.model.rigid_degree
    work = residual.work(degree)
    for own, cells, modes, at_nodes in free_motions(model, nodes, bodies, degree):
        missing = total(model.comm, np.einsum("cia,ciak->k", work[cells], modes))
        missing += np.einsum("na,nak->k", nodes.forces[own], at_nodes)
        yielding = at_nodes * np.where(nodes.is_pin[own], 1, 1e-6)[..., None]
        gram = np.einsum("nak,nal->kl", at_nodes, yielding)
        change = yielding @ np.linalg.lstsq(gram, missing, rcond=1e-13)[0]
        # More is a load that is out of balance, which will be refused.
        if np.abs(change).sum() <= 0.05 * np.abs(nodes.forces[own]).sum():
            nodes.forces[own] -= change


def find_concentrated_forces(
    loading: Loading, nodal: NodalForces, point_loads: ufl.Form | None
) -> ConcentratedForces | None:
    """Find them while the user's objects still have the values of the solve. Collective.

    Args:
        loading: that of the arguments which `without_point_loads` gave.
        nodal: the user's objects.
        point_loads: the form that `without_point_loads` took out.
    """
    model = loading.model
    with phase("spreading"):
        degree = max(model.degree, model.rigid_degree)
        residual = project_residual(model, loading.load, loading.solution, degree)
        forces = _concentrated_forces(nodal, residual, point_loads)
        if not anywhere(model.comm, forces != 0):
            return None
        bodies = number_bodies(model.mesh)[0]
        nodes = _gather(nodal, forces, bodies)
        _balance(residual, nodes, bodies)
        if anywhere(model.comm, model.supports.pins):
            nodes.pins = _gather(nodal, model.supports.pins.astype(float), bodies)
    return nodes
