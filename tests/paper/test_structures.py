"""The demo structures have the shapes, tags and loads that their modules describe."""

from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import dblquad, quad
from structures import (
    STRUCTURES,
    closure_head,
    hub,
    plate,
    radius_ratio,
    read_msh,
    sensor,
    solve,
    write_msh,
)
from structures.quality import ILL_SHAPED

COMM = MPI.COMM_WORLD
COARSE = 0.3


@cache
def coarse_mesh(structure):
    return structure.create_mesh(COMM, COARSE)


def integrate(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def volume(msh):
    return integrate(1 * ufl.dx(domain=msh))


def area(msh, facet_tags, tag):
    # Tag 1 for every call, so that one compiled form serves all the tags.
    selection = mesh.meshtags(msh, facet_tags.dim, facet_tags.find(tag), 1)
    return integrate(1 * ufl.ds(1, domain=msh, subdomain_data=selection))


def all_radius_ratios(msh):
    return np.sort(np.concatenate(COMM.allgather(radius_ratio(msh))))


def disc(radius):
    return np.pi * radius**2


def sensor_area():
    s = sensor
    slot_between_holes, _ = quad(
        lambda y: s.HOLE_SPACING - 2 * np.sqrt(s.HOLE_RADIUS**2 - y**2),
        -s.SLOT_HEIGHT / 2,
        s.SLOT_HEIGHT / 2,
    )
    return s.LENGTH * s.HEIGHT - 2 * disc(s.HOLE_RADIUS) - slot_between_holes


def plate_volume():
    return (plate.LENGTH * plate.WIDTH - disc(plate.HOLE_RADIUS) / 4) * plate.THICKNESS


def flange_face_area():
    c = closure_head
    ring = disc(c.FLANGE_RADIUS) - disc(c.OUTER_RADIUS) - c.BOLT_COUNT * disc(c.BOLT_HOLE_RADIUS)
    return ring / 4 / c.INCH**2


def closure_head_volume():
    c = closure_head

    def column_above_sphere(radius, sphere_radius):
        def height(r, angle):
            to_axis = abs(c.PIPE_CIRCLE_RADIUS + r * np.exp(1j * angle))
            return c.HEIGHT - c.DOME_CENTRE - np.sqrt(sphere_radius**2 - to_axis**2)

        return dblquad(lambda r, angle: r * height(r, angle), 0, 2 * np.pi, 0, radius)[0]

    dome = 2 / 3 * np.pi * (c.OUTER_RADIUS**3 - c.INNER_RADIUS**3)
    wall = (disc(c.OUTER_RADIUS) - disc(c.INNER_RADIUS)) * c.DOME_CENTRE
    pipe = (
        column_above_sphere(c.PIPE_OUTER_RADIUS, c.OUTER_RADIUS)
        - column_above_sphere(c.PIPE_INNER_RADIUS, c.INNER_RADIUS)
        + (disc(c.PIPE_INNER_RADIUS) - disc(c.LEDGE_RADIUS)) * (c.LEDGE_TOP - c.LEDGE_BOTTOM)
    )
    flange = flange_face_area() * c.FLANGE_HEIGHT / c.INCH
    return (dome + wall + c.PIPE_COUNT * pipe) / 4 / c.INCH**3 + flange


def hub_foot_area():
    holes = disc(hub.INNER_RADIUS) + hub.BOLT_COUNT * disc(hub.BOLT_HOLE_RADIUS)
    return disc(hub.FLANGE_RADIUS) - holes


def hub_volume():
    h = hub

    def bore_slice(y):
        depth = np.sqrt(h.OUTER_RADIUS**2 - y**2) - np.sqrt(h.INNER_RADIUS**2 - y**2)
        return 2 * np.sqrt(h.PIN_BORE_RADIUS**2 - y**2) * depth

    return (
        hub_foot_area() * h.FLANGE_HEIGHT
        + (disc(h.OUTER_RADIUS) - disc(h.INNER_RADIUS)) * (h.COLLAR_BOTTOM - h.FLANGE_HEIGHT)
        + (disc(h.COLLAR_RADIUS) - disc(h.INNER_RADIUS)) * (h.HEIGHT - h.COLLAR_BOTTOM)
        - 4 * quad(bore_slice, -h.PIN_BORE_RADIUS, h.PIN_BORE_RADIUS)[0]
    )


# The loose tolerances allow for the polygons that stand for circles on a coarse mesh.
@pytest.mark.parametrize(
    ("structure", "exact_volume", "rtol"),
    [
        (sensor, sensor_area, 2e-3),
        (plate, plate_volume, 1e-3),
        (closure_head, closure_head_volume, 2e-2),
        (hub, hub_volume, 2e-2),
    ],
)
def test_volume(structure, exact_volume, rtol):
    msh, _ = coarse_mesh(structure)
    assert volume(msh) == pytest.approx(exact_volume(), rel=rtol)


@pytest.mark.parametrize(
    ("structure", "tag", "exact_area", "rtol"),
    [
        (sensor, "CLAMPED", sensor.PAD_LENGTH, 1e-12),
        (sensor, "LOADED", sensor.PAD_LENGTH, 1e-12),
        (plate, "SYMMETRY_X", (plate.WIDTH - plate.HOLE_RADIUS) * plate.THICKNESS, 1e-12),
        (plate, "SYMMETRY_Y", (plate.LENGTH - plate.HOLE_RADIUS) * plate.THICKNESS, 1e-12),
        (plate, "SYMMETRY_Z", plate_volume() / plate.THICKNESS, 1e-3),
        (plate, "HOLE", np.pi / 2 * plate.HOLE_RADIUS * plate.THICKNESS, 1e-3),
        (closure_head, "FLANGE_TOP", flange_face_area(), 2e-2),
        (closure_head, "FLANGE_BOTTOM", flange_face_area(), 2e-2),
        (hub, "CLAMPED", hub_foot_area(), 2e-2),
    ],
)
def test_tagged_area(structure, tag, exact_area, rtol):
    assert area(*coarse_mesh(structure), structure.Tag[tag]) == pytest.approx(exact_area, rel=rtol)


def closure_head_resultant():
    """The pressure times the areas that the cavity projects on the three planes."""
    c = closure_head
    side = disc(c.INNER_RADIUS) / 4 + c.INNER_RADIUS * c.DOME_CENTRE
    top = (disc(c.INNER_RADIUS) - c.PIPE_COUNT * disc(c.LEDGE_RADIUS)) / 4
    return np.array([side, side, top]) / c.INCH**2


@pytest.mark.parametrize(
    ("structure", "resultant", "rtol"),
    [
        (sensor, [0, -sensor.PAD_LENGTH], 1e-12),
        (plate, [plate.WIDTH * plate.THICKNESS, 0, 0], 1e-12),
        (closure_head, closure_head_resultant(), 1e-2),
        (
            hub,
            (disc(hub.COLLAR_RADIUS) - disc(hub.INNER_RADIUS)) * np.array([np.tan(hub.TILT), 0, 1]),
            2e-2,
        ),
    ],
)
def test_load_resultant(structure, resultant, rtol):
    _, L, _ = structure.create_problem(*coarse_mesh(structure))
    nodal_forces = fem.assemble_vector(fem.form(L)).array.reshape(-1, len(resultant))
    assert COMM.allreduce(nodal_forces.sum(axis=0)) == pytest.approx(resultant, rel=rtol, abs=1e-9)


@pytest.mark.parametrize("name", STRUCTURES)
def test_multigrid_agrees_with_the_direct_solver(name):
    structure = STRUCTURES[name]
    a, L, bcs = structure.create_problem(*coarse_mesh(structure))
    iterative, direct = (solve(a, L, bcs, direct=direct).x.array for direct in (False, True))
    difference = COMM.allreduce(np.abs(iterative - direct).max(), MPI.MAX)
    assert difference < 1e-7 * COMM.allreduce(np.abs(direct).max(), MPI.MAX)


def test_a_higher_degree_makes_the_plate_softer():
    compliances = []
    for degree in (1, 2):
        a, L, bcs = plate.create_problem(*coarse_mesh(plate), degree=degree)
        compliances.append(integrate(ufl.action(L, solve(a, L, bcs))))
    compliance_without_hole = plate.LENGTH * plate.WIDTH * plate.THICKNESS
    assert compliance_without_hole < compliances[0] < compliances[1] < 1.02 * compliances[0]


def test_solve_raises_for_a_loaded_body_without_supports():
    a, L, _ = sensor.create_problem(*coarse_mesh(sensor))
    with pytest.raises(RuntimeError, match="did not converge"):
        solve(a, L, [])


def test_radius_ratio_of_right_simplices():
    square = mesh.create_unit_square(COMM, 3, 3)
    assert all_radius_ratios(square) == pytest.approx(np.full(18, 1 + np.sqrt(2)))
    # Each of a cube's six tetrahedra has the cube's circumsphere.
    cube = mesh.create_unit_cube(COMM, 2, 2, 2)
    assert all_radius_ratios(cube) == pytest.approx(np.full(48, np.sqrt(3) * (1 + np.sqrt(2))))


def test_hub_is_distorted_in_the_same_way_each_time():
    ratios = all_radius_ratios(coarse_mesh(hub)[0])
    assert np.mean(ratios > ILL_SHAPED) == pytest.approx(hub.ILL_SHAPED_SHARE, abs=0.01)
    assert 200 < ratios.max() <= hub.MAX_RADIUS_RATIO
    assert all_radius_ratios(hub.create_mesh(COMM, COARSE)[0]) == pytest.approx(ratios, rel=1e-9)


def test_distortion_keeps_the_body_and_inverts_no_cell(monkeypatch):
    distorted, _ = coarse_mesh(hub)
    monkeypatch.setattr(hub, "ILL_SHAPED_SHARE", 0)
    regular, _ = hub.create_mesh(COMM, COARSE)
    assert all_radius_ratios(regular).max() < 50
    # Volumes are unsigned, so an inverted cell would add to the total.
    assert volume(distorted) == pytest.approx(volume(regular), rel=1e-12)
    surfaces = [integrate(1 * ufl.ds(domain=msh)) for msh in (distorted, regular)]
    assert surfaces[0] == pytest.approx(surfaces[1], rel=1e-12)


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_ghost_mode(ghost_mode):
    msh, _ = sensor.create_mesh(COMM, COARSE, ghost_mode)
    has_ghosts = COMM.allreduce(msh.topology.index_map(2).num_ghosts) > 0
    assert has_ghosts == (COMM.size > 1 and ghost_mode == mesh.GhostMode.shared_facet)


def test_file_holds_the_same_mesh_and_tags(tmp_path):
    path = COMM.bcast(tmp_path) / "meshes" / "hub.msh"
    write_msh(hub, path, COARSE)
    read, _, read_tags = read_msh(path, COMM)
    msh, facet_tags = coarse_mesh(hub)
    assert all_radius_ratios(read) == pytest.approx(all_radius_ratios(msh), rel=1e-8)
    for tag in hub.Tag:
        assert area(read, read_tags, tag) == pytest.approx(area(msh, facet_tags, tag))


def test_a_failure_on_rank_zero_reaches_every_rank():
    with pytest.raises(RuntimeError, match="failed on rank 0"):
        write_msh(sensor, Path(__file__) / "under_a_file.msh", COARSE)


@pytest.mark.parametrize("refinement", [0, -1, np.nan])
def test_refinement_must_be_positive(refinement):
    with pytest.raises(ValueError, match="refinement"):
        plate.create_mesh(COMM, refinement)
