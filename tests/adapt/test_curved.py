"""Refinement of second-order cells, quadrilaterals and hexahedra."""

import warnings

from mpi4py import MPI

import basix
import numpy as np
import pytest
from dolfinx import mesh
from problems import (
    box,
    box_arrays,
    cell_points,
    hooke,
    manufactured,
    mesh_from,
    smooth_field,
    tags_of,
    vector_space,
)

import dolfinx_cre as cre
from dolfinx_cre._adapt.refinement import TaggedMesh, refine_cells

pytest.importorskip("gmsh")
import curved_parts as parts

COMM = MPI.COMM_WORLD
GHOSTS = mesh.GhostMode.shared_facet


def owned_points(msh):
    return cell_points(msh)[: msh.topology.index_map(msh.topology.dim).size_local]


def maps(msh, points):
    """x and det J at reference points of the owned cells."""
    table = msh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[..., 0]
    x = owned_points(msh)[..., : msh.geometry.dim]
    return table[0] @ x, np.linalg.det(np.einsum("kqn,cni->cqik", table[1:], x))


def moments(current, tag=None):
    """∫ 1, ∫ x and ∫ x² over the mesh, or over the cells with a tag."""
    points, weights = basix.make_quadrature(current.msh.basix_cell(), 10)
    x, determinants = maps(current.msh, points)
    measure = np.abs(determinants) * weights
    if tag is not None:
        measure *= np.isin(np.arange(len(x)), current.cell_tags.find(tag))[:, None]
    values = np.concatenate([np.ones_like(x[..., :1]), x, x**2], axis=2)
    return COMM.allreduce(np.einsum("cq,cqi->i", measure, values))


def least_jacobian(msh):
    """The least ratio of det J to its cell's mean, on a fine lattice."""
    lattice = basix.create_lattice(msh.basix_cell(), 8, basix.LatticeType.equispaced, True)
    determinants = maps(msh, lattice)[1]
    ratios = determinants / determinants.mean(axis=1, keepdims=True)
    return COMM.allreduce(ratios.min(initial=1), MPI.MIN)


def count_curved(msh):
    x, cell = owned_points(msh), msh.basix_cell()
    edges = np.array(basix.topology(cell)[1])
    bulges = x[:, -len(edges) :] - x[:, edges].mean(axis=2)
    return COMM.allreduce(np.count_nonzero(np.abs(bulges).max(axis=(1, 2), initial=0) > 1e-12))


def refined(current, steps, snap=None, where=lambda x: x[0] < np.inf):
    for _ in range(steps):
        cells = np.flatnonzero(where(owned_points(current.msh).mean(axis=1).T))
        current = refine_cells(current, cells, GHOSTS, snap)
    return current


def bent_box(cell_type, n, degree):
    """Every edge is curved, the boundary's too. The left half is tagged 1."""
    points, cells = box_arrays(cell_type, n, degree)
    msh = mesh_from(points, cells, cell_type, degree=degree)
    dim = msh.topology.dim
    cell_tags = tags_of(msh, dim, lambda x: 1 + (x[0] > 0.5))
    facet_tags = tags_of(msh, dim - 1, lambda x: 7 * np.isclose(x[0], 1))
    x = msh.geometry.x[:, :dim]
    x += 0.08 * np.sin(3 * np.roll(x, 1, axis=1) + 2 * x)
    return TaggedMesh(msh, cell_tags, facet_tags)


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [("triangle", 2), ("tetrahedron", 2)]
    + [(cell, degree) for cell in ("quadrilateral", "hexahedron") for degree in (1, 2)],
)
def test_refinement_keeps_the_body_and_its_regions_exactly(cell_type, degree):
    coarse = bent_box(cell_type, 2, degree)
    fine = refined(coarse, 2, where=lambda x: x[1] < 0.4)
    for tag in (1, 2):
        assert moments(fine, tag) == pytest.approx(moments(coarse, tag), rel=1e-13)
    assert least_jacobian(fine.msh) > 0.3
    before, after = (COMM.allreduce(len(owned_points(x.msh))) for x in (coarse, fine))
    dim = fine.msh.topology.dim
    if cell_type in ("quadrilateral", "hexahedron"):
        assert after == 4**dim * before
        owned = fine.facet_tags.find(7) < fine.msh.topology.index_map(dim - 1).size_local
        assert COMM.allreduce(owned.sum()) == 8 ** (dim - 1)
    else:
        assert 2**dim * before < after < 4**dim * before


@pytest.mark.parametrize("is_snapped", [False, True])
def test_only_cells_with_an_edge_on_the_ring_are_curved(is_snapped):
    ring = parts.lame(2, 0.5, order=2)
    fine = refined(
        TaggedMesh(ring.msh, None, ring.facet_tags), 2, ring.snap if is_snapped else None
    )
    assert count_curved(fine.msh) == 4 * count_curved(ring.msh)


@pytest.mark.parametrize("dim", [2, 3])
def test_snap_puts_every_node_of_a_surface_on_it(dim):
    part = parts.lame(dim, 0.7, order=2)
    coarse = TaggedMesh(part.msh, None, part.facet_tags)
    fine = refined(coarse, 2, part.snap)
    fine.msh.topology.create_connectivity(dim, dim - 1)
    facets = fine.msh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    closure = fine.msh.ufl_domain().ufl_coordinate_element().basix_element.entity_closure_dofs
    x = cell_points(fine.msh)[:, np.array(closure[dim - 1])]
    for tag, radius in (parts.INNER, 1), (parts.OUTER, 2):
        on_surface = x[np.isin(facets, fine.facet_tags.find(tag))]
        assert np.abs(np.linalg.norm(on_surface, axis=2) - radius).max(initial=0) < 1e-11
    volume = np.pi * (3 / 4 if dim == 2 else 7 / 6)
    assert abs(moments(fine)[0] - volume) < abs(moments(coarse)[0] - volume) / 30
    assert least_jacobian(fine.msh) > 0.5 * least_jacobian(part.msh) > 0
    assert count_curved(fine.msh) < 0.3 * COMM.allreduce(len(owned_points(fine.msh)))


def test_snap_rounds_second_order_quadrilaterals():
    points, cells = box_arrays("quadrilateral", 2, 2)
    radius, angle = 1 + points[:, 0], np.pi / 2 * points[:, 1]
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    msh = mesh_from(points, cells, "quadrilateral", degree=2)

    def onto_ring(x):
        r = np.hypot(x[0], x[1])
        return x * np.where(np.abs(r - r.round()) < 0.01, r.round() / r, 1)

    coarse = TaggedMesh(msh, None, None)
    errors = [moments(x)[0] - 3 * np.pi / 4 for x in (coarse, refined(coarse, 2, onto_ring))]
    assert np.log(errors[0] / errors[1]) / np.log(4) == pytest.approx(4, abs=0.25)


def test_thin_curved_layers_keep_their_bend():
    """With straight inner edges, these cells would fold: they are thinner than they bulge."""
    points, cells = box_arrays("triangle", 2, 2)
    radius, angle = 1 + 0.01 * points[:, 0], 0.6 * points[:, 1]
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    coarse = TaggedMesh(mesh_from(points, cells, degree=2), None, None)
    fine = refined(coarse, 3)
    assert least_jacobian(fine.msh) > 0.2
    assert moments(fine) == pytest.approx(moments(coarse), rel=1e-12)


def test_snap_gives_way_where_two_edges_of_a_cell_lie_on_one_circle():
    """On the circle they would meet at 180°, where det J vanishes."""
    corners = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]], dtype=float)
    middles = (corners + np.roll(corners, -1, axis=0)) * 0.65
    points = np.vstack([corners, middles, [0, 0]])
    msh = mesh_from(points, np.array([[0, 1, 2, 5, 8, 4], [0, 3, 2, 6, 8, 7]]), degree=2)
    fine = refined(TaggedMesh(msh, None, None), 3, parts.onto_ellipsoid(1, 1))
    assert least_jacobian(fine.msh) > 0
    assert moments(fine)[0] == pytest.approx(np.pi, rel=0.01)


def test_a_snap_that_would_fold_second_order_cells_is_refused():
    msh = mesh_from(*box_arrays("triangle", 4, 2), degree=2)
    with pytest.raises(cre.CREError, match="snap folds the cell near"):
        refined(TaggedMesh(msh, None, None), 1, lambda x: 0.5 + (x - 0.5) / 4)


def test_third_order_cells_are_refused():
    msh = mesh_from(*box_arrays("triangle", 2, 3), degree=3)
    with pytest.raises(cre.CREError, match="Mesh with complete second-order cells"):
        cre.adapt(print, msh, tolerance=0.1)


@pytest.mark.parametrize(
    ("part", "width"),
    [
        (lambda: parts.lame(2, 0.5, order=2), 5e-5),
        (lambda: parts.lame(2, 0.5, order=2, degree=3), 3e-6),
        (lambda: parts.kirsch(0.8, order=2), 1e-3),
        pytest.param(lambda: parts.lame(3, 0.7, order=2), 1e-2, marks=pytest.mark.serial),
    ],
    ids=["ring", "cubic ring", "kirsch", "sphere"],
)
def test_the_smooth_parts_value_is_within_a_quarter_of_a_width(part, width):
    msh, tags, solve, snap, exact = part()
    with warnings.catch_warnings():
        warnings.simplefilter("error", cre.CREWarning)
        run = cre.adapt(solve, msh, facet_tags=tags, snap=snap, output_width=width, max_cells=2000)
    assert run.converged and len(run.history) > 1
    assert all(step.guaranteed for step in run.history)
    assert abs(run.result.value - exact) <= 0.75 * (run.result.upper - run.result.lower)
    assert "geometry's error" not in str(run)


def test_a_curve_that_snap_does_not_reach_is_given_up():
    msh, tags, solve, snap, _ = parts.lame(2, 0.5, order=2)
    del snap[parts.INNER]
    run = cre.adapt(solve, msh, facet_tags=tags, snap=snap, output_width=1e-4)
    assert run.converged and sum(step.error <= 1e-4 for step in run.history) <= 2
    assert "Mesh the curve more finely" in " ".join(str(run).split())


def test_quadrilaterals_are_refined_uniformly_to_the_tolerance():
    def solve(msh, cell_tags, facet_tags):
        space = vector_space(msh)
        case, error = manufactured(space, hooke(msh), smooth_field(msh))
        errors.append(error)
        return case

    errors = []
    run = cre.adapt(solve, box("quadrilateral", 2, jitter=0.2), tolerance=0.1)
    assert run.converged and len(run.history) > 2
    assert [step.cells for step in run.history] == [4 ** (i + 1) for i in range(len(errors))]
    assert all(x.guaranteed and x.error >= e for x, e in zip(run.history, errors, strict=True))
    assert errors[-2] / errors[-1] == pytest.approx(2, rel=0.1)
