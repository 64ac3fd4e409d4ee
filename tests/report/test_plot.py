import functools
import sys
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import panel
import pytest
from dolfinx import fem, mesh
from problems import box_arrays, mesh_from

import dolfinx_cre as cre
from dolfinx_cre import plot
from dolfinx_cre._errors import InputError
from dolfinx_cre._report import graphics
from dolfinx_cre._report.scale import Scale
from dolfinx_cre._report.surface import Surface, gather_surface

COMM = MPI.COMM_WORLD


def cellwise(msh, expression):
    field = fem.Function(fem.functionspace(msh, ("DG", 0)))
    field.interpolate(expression)
    return field


def thirds():
    msh = mesh.create_unit_square(COMM, 3, 1, mesh.CellType.quadrilateral)
    return cellwise(msh, lambda x: 10 ** np.floor(3 * x[0]))


@pytest.fixture
def picture(tmp_path):
    pytest.importorskip("pyvista")
    return COMM.bcast(tmp_path / "picture.png")


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("symmetry", [None, True])
@pytest.mark.parametrize(("cell", "polygons"), [("tetrahedron", 108), ("hexahedron", 54)])
def test_only_the_boundary_is_gathered(cell, polygons, symmetry, ghost_mode):
    msh = mesh.create_unit_cube(COMM, 3, 3, 3, getattr(mesh.CellType, cell), ghost_mode=ghost_mode)
    element = basix.ufl.element("DG", cell, 1, shape=(3, 3), symmetry=symmetry)
    stress = fem.Function(fem.functionspace(msh, element))
    tensor = np.array([[1.0, 2, 3], [2, 4, 5], [3, 5, 6]])
    stress.interpolate(lambda x: np.outer(tensor, x[0] + 2 * x[2]))
    surface = gather_surface(stress, COMM)
    assert (surface is None) == (COMM.rank > 0)
    corners, values = COMM.bcast(surface)
    assert len(corners) == polygons
    areas = np.linalg.norm(np.cross(corners, np.roll(corners, 1, axis=1)).sum(axis=1), axis=1) / 2
    assert areas.sum() == pytest.approx(6)
    assert np.allclose(values, np.linalg.norm(tensor) * (corners @ [1, 0, 2]))


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_cut_bares_the_inside(cell, ghost_mode):
    msh = mesh.create_unit_cube(COMM, 3, 3, 3, getattr(mesh.CellType, cell), ghost_mode=ghost_mode)
    core = cellwise(msh, lambda x: (np.abs(x - 0.5) < 1 / 6).all(axis=0))
    corners, values = COMM.bcast(gather_surface(core, COMM, cut=lambda x: x[1] < 1 / 3))
    areas = np.linalg.norm(np.cross(corners, np.roll(corners, 1, axis=1)).sum(axis=1), axis=1) / 2
    assert areas.sum() == pytest.approx(2 + 4 * 2 / 3)
    assert areas @ values[:, 0] == pytest.approx(1 / 9)


@pytest.mark.serial
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_curved_cells_are_drawn_curved(cell_type, picture):
    """One or two cells make a quarter of a ring. With straight sides, they cover 64% of it."""
    import matplotlib.image

    points, cells = box_arrays(cell_type, 1, 2)
    radius, angle = 1 + points[:, 0], np.pi / 2 * points[:, 1]
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    plot(
        cellwise(mesh_from(points, cells, cell_type, degree=2), lambda x: 1 + 0 * x[0]),
        filename=picture,
    )
    body = matplotlib.image.imread(picture)[:660, :, :3]
    assert (np.ptp(body, axis=2) > 0.05).sum() == pytest.approx(3 * np.pi / 16 * 620**2, rel=0.04)


@pytest.mark.serial
def test_a_scale_may_keep_to_the_highest_decades():
    surface = Surface(np.zeros((11, 1, 3)), 10.0 ** -np.arange(11)[:, None])
    assert Scale.covering([surface], True)[:2] == pytest.approx((1e-10, 1), rel=1e-9, abs=0)
    assert Scale.covering([surface], True, 4)[:2] == pytest.approx((1e-4, 1))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("scale", "labels"),
    [
        (Scale(0.0137, 0.93, False), "0.2 0.4 0.6 0.8"),
        (Scale(-31, 72, False), "-20 0 20 40 60"),
        (Scale(3.1e-4, 2.7, True), "0.001 0.01 0.1 1"),
        (Scale(0.7, 59.2, True), "1 2 5 10 20 50"),
        (Scale(0.94, 1.43, True), "1 1.1 1.2 1.3 1.4"),
        (Scale(1e6 + 0.05, 1e6 + 0.45, False), "1000000.1 1000000.2 1000000.3 1000000.4"),
    ],
)
def test_ticks_are_round(scale, labels):
    pytest.importorskip("matplotlib")
    ticks = scale.ticks()
    assert list(ticks.values()) == labels.split()
    assert list(ticks) == pytest.approx([float(label) for label in labels.split()], rel=1e-12)


@pytest.mark.serial
def test_results_in_one_picture_share_their_scale(picture):
    import matplotlib.image

    low, high = thirds(), thirds()
    high.x.array[:] *= 100
    plot({"costs $1 | $2 \\frac": low, "θ \0 \udc80": high}, log=True, filename=picture)
    pixels = matplotlib.image.imread(picture)
    found = pixels[300, [100, 260, 410, 590, 740, 900], :3]
    expected = matplotlib.colormaps["viridis"](np.array([0, 1, 2, 2, 3, 4]) / 4)[:, :3]
    assert np.allclose(found, expected, atol=0.02)


@pytest.mark.parametrize(("log", "middle"), [(False, 9 / 99), (True, 0.5)])
def test_cells_get_the_colours_of_their_values(picture, log, middle):
    import matplotlib.image

    plot(thirds(), log=log, filename=picture)
    pixels = matplotlib.image.imread(picture)
    found = pixels[len(pixels) // 2, [300, 500, 700], :3]
    assert np.allclose(found, matplotlib.colormaps["viridis"]([0, middle, 1.0])[:, :3], atol=0.02)


def test_the_view_chooses_the_side_of_a_solid(picture):
    import matplotlib.image

    result = SimpleNamespace(
        indicators=cellwise(mesh.create_unit_cube(COMM, 2, 2, 2), lambda x: 1 + (x[0] > 0.5))
    )
    for side in (1, -1):
        plot(result, view=(side, 0, 0), filename=picture)
        red, _, blue = matplotlib.image.imread(picture)[200, 400, :3]
        assert (red > blue) == (side == 1)
        COMM.barrier()


def test_each_field_of_a_real_result_fills_the_panel(picture):
    import matplotlib.image

    problem = panel.solve_panel(*panel.create_panel(4))
    result, reference = cre.estimate(*problem), cre.reference_error(*problem)
    pictures = set()
    for field in ("indicators", "density", "stress", "fe_stress", "effectivity"):
        plot(result, field, reference=reference, log=field == "density", filename=picture)
        body = matplotlib.image.imread(picture)[30:650, :, :3]
        # The panel has area 3, and is 2√2 high.
        assert (np.ptp(body, axis=2) > 0.05).sum() == pytest.approx(3 / 8 * 620**2, rel=0.02)
        pictures.add(body.tobytes())
        COMM.barrier()
    assert len(pictures) == 5


def test_a_notebook_gets_the_picture_inline(picture, monkeypatch):
    shown = []
    shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=shown.append))
    plot(thirds())
    assert [image._repr_png_()[1:4] for image in shown] == [b"PNG"] * (COMM.rank == 0)


def test_refusals_reach_every_rank(picture, monkeypatch):
    field = thirds()
    result = SimpleNamespace(indicators=field)
    for arguments, options, message in [
        ((result, "strain"), {}, "field must be one of"),
        ((result, "effectivity"), {}, "needs reference"),
        ((result, "stress"), {}, "has no 'stress'"),
        ((field, "density"), {}, "has no 'density'"),
        ((field,), {"log": True, "limits": (0, 1)}, "limits"),
        ((field,), {"view": (0, 0, 0)}, "view"),
        ((field,), {"view": ("x", "y", "z")}, "view"),
        (([],), {}, "nothing to plot"),
        ((field,), {"cut": (0, 1, 0)}, "cut must be a function"),
        ((field,), {"cut": lambda x: x[0]}, "one bool for each"),
        ((field,), {"cut": lambda x: x[3] < 0}, "raised IndexError"),
        ((field,), {"cut": lambda x: x[0] < 2}, "removes every cell"),
        ((field,), {"filename": picture / "no" / "folder.png"}, "Cannot write"),
    ]:
        with pytest.raises(InputError, match=message):
            plot(*arguments, **options)
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(InputError, match="pip install"):
        plot(field, filename=picture)


@pytest.fixture
def untried(monkeypatch):
    """A process that has not drawn yet. The other tests keep their trial's outcome."""
    monkeypatch.setattr(
        graphics, "_try_drawing", functools.cache(graphics._try_drawing.__wrapped__)
    )


@pytest.mark.parametrize(
    ("trial", "patience", "message"),
    [
        ("import os, signal; os.kill(os.getpid(), signal.SIGKILL)", 60, r"crashed \(Killed"),
        ("raise ImportError('no libGL')", 60, r"failed \(ImportError: no libGL\)"),
        ("pass", 60, r"failed \(exit status 0\)"),
        ("import time; time.sleep(60)", 0.1, "did not finish in 0.1 seconds"),
    ],
    ids=["crash", "error", "silence", "hang"],
)
def test_a_failed_trial_is_a_refusal(trial, patience, message, picture, untried, monkeypatch):
    monkeypatch.setattr(graphics, "_TRIAL", trial)
    monkeypatch.setattr(graphics, "_PATIENCE_SECONDS", patience)
    with pytest.raises(cre.CREError, match=f"{message}.* OpenGL driver"):
        plot(thirds(), filename=picture)
    assert not picture.exists()


@pytest.mark.serial
def test_the_trial_runs_once_for_each_display(picture, untried, monkeypatch):
    count = picture.with_name("count")
    monkeypatch.setattr(graphics, "_TRIAL", f"open({str(count)!r}, 'a').write('x')")
    for number, display in enumerate(["first", "first", "second"]):
        monkeypatch.setenv("DISPLAY", display)
        monkeypatch.setenv("UNRELATED", str(number))
        assert "cannot draw" in graphics.why_no_pictures()
    assert count.read_text() == "xx"
