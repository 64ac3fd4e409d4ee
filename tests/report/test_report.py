"""The page for a review, read back as a browser would."""

import base64
import io
import json
import re
import sys
from html.parser import HTMLParser
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    box,
    hold,
    hooke,
    loaded,
    on_plane,
    solve,
    tagged_ds,
    tags_of,
    vector_space,
)

import dolfinx_cre as cre
from dolfinx_cre._report import part
from dolfinx_cre._report.materials import name_material

COMM = MPI.COMM_WORLD


class Page(HTMLParser):
    """Its tags, their attributes, its text, and the rows of its tables."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.rows, self._in_cell = [], "", [], False
        self.feed(COMM.bcast(Path(path).read_text("utf-8") if COMM.rank == 0 else None))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])
        if tag == "td":
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag != "td"

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data.replace("\n", ", ")

    def pictures(self, name):
        import matplotlib.image

        sources = [x["src"] for tag, x in self.tags if tag == "img" and x["alt"] == name]
        files = [base64.b64decode(x.removeprefix("data:image/png;base64,")) for x in sources]
        return [matplotlib.image.imread(io.BytesIO(file)) for file in files]


@pytest.fixture
def path(shared_folder):
    return shared_folder / "report.html"


@pytest.fixture
def without_pyvista(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)


def cantilever(msh, force=1):
    space = vector_space(msh)
    bcs = [hold(space, on_plane(0, 0))]
    sigma = hooke(msh, 200.0, 0.25, plane_stress=True)
    return loaded(space, sigma, bcs, (0, -force), tagged_ds(msh, on_plane(0, 1)))


def test_it_has_the_bounds_and_names_stay_text(path, without_pyvista):
    case = cantilever(box("triangle", 4))
    result, eet = cre.estimate(*case), cre.EET(*case).estimate()
    outputs = cre.bound_output([case.L, -case.L], *case)
    name, title = '<script>alert("x")</script> & $θ$', "</title><img src=x>"
    cre.report({name: result, "EET": eet, 7: outputs}, path, title=title)
    page = Page(path)

    assert page.text.count(name) == 3 and page.text.count(title) == 2 and "7 2" in page.text
    assert not {"script", "img", "link"} & {tag for tag, _ in page.tags}
    targets = {"#" + x["id"] for _, x in page.tags if "id" in x}
    assert {x["href"] for _, x in page.tags if "href" in x} == targets
    assert "The error maps are left out. Plotting needs PyVista" in page.text

    ((least, most),) = re.findall(r"by at least (\S+) and at most (\S+)\. ", page.text)
    assert 0.999 * result.lower_bound < float(least) <= result.lower_bound
    assert result.error <= float(most) < 1.001 * result.error
    assert page.text.count("Nothing. The figures are estimates") == 1
    intervals = re.findall(r"lies between (\S+) and (-?[\d.]*\d)", page.text)
    for (low, high), output in zip(intervals, outputs, strict=True):
        assert float(low) <= output.lower < output.upper <= float(high)
    assert all(note in page.text for note in result.notes + eet.notes)

    assert page.text.count("The problem as it was read") == 1
    assert page.text.count("is the intended one") == 4
    assert "E = 200, ν = 0.25 in plane stress" in page.text
    assert ["ux = 0, uy = 0", "x = 0, y = 0 to 1", "length 1"] in page.rows
    assert ["traction (0, -1)", "x = 1, y = 0 to 1", "length 1", "(0, -1)"] in page.rows


def test_a_solid_is_described_as_it_was_posed(path, without_pyvista):
    msh = box("tetrahedron", 2)
    space = vector_space(msh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = ufl.dx(subdomain_data=tags_of(msh, 3, lambda x: 1 + (x[0] > 0.5)))
    a = ufl.inner(hooke(msh, 70.0, 0.33)(u), ufl.grad(v)) * dx(1)
    a += ufl.inner(hooke(msh, 210.0, 0.3)(u), ufl.grad(v)) * dx(2)
    L = -3 * v[2] * dx(2) + 0.5 * ufl.div(v) * dx(1) + 2 * v[0] * tagged_ds(msh, on_plane(2, 1))
    bcs = [hold(space, on_plane(0, 0)), hold(space, on_plane(0, 1), 0, 0.01)]
    cre.report(cre.estimate(*solve(a, L, bcs)), path)
    rows, across = Page(path).rows, "y = 0 to 1, z = 0 to 1"
    left, right = f"x = 0 to 0.5, {across}", f"x = 0.5 to 1, {across}"
    for row in [
        ["mesh", "48 tetrahedron cells, with straight edges"],
        ["elements", "degree 1, with 81 unknowns"],
        ["E = 70, ν = 0.33", left, "volume 0.5"],
        ["E = 210, ν = 0.3", right, "volume 0.5"],
        ["ux = 0, uy = 0, uz = 0", f"x = 0, {across}", "area 1"],
        ["ux = 0.01", f"x = 1, {across}", "area 1"],
        ["body force (0, 0, -3)", right, "volume 0.5", "(0, 0, -1.5)"],
        ["traction (2, 0, 0)", "x = 0 to 1, y = 0 to 1, z = 1", "area 1", "(2, 0, 0)"],
        ["prestress or thermal stress, largest entry 0.5", left, "volume 0.5", ""],
    ]:
        assert row in rows


def test_heat_with_a_graded_material_on_ranks_without_cells(path, without_pyvista):
    for cells, material in [(1, "conductivity 1.75"), (4, "varies between cells")]:
        msh = box("quadrilateral", cells)
        space, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
        u, v, ds = ufl.TrialFunction(space), ufl.TestFunction(space), tagged_ds(msh, on_plane(0, 1))
        a = (1 + x[0] + 0.75 * x[1] ** 2) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        cre.report(cre.estimate(*solve(a + 5 * u * v * ds, 2 * v * ufl.dx + 7 * v * ds, [])), path)
        page = Page(path)
        assert material in page.text and "No facet is held." in page.text
        assert ["Robin term 5", "x = 1, y = 0 to 1", "length 1"] in page.rows
        assert ["source 2", "x = 0 to 1, y = 0 to 1", "area 1", "2"] in page.rows
        assert ["inflow 7", "x = 1, y = 0 to 1", "length 1", "7"] in page.rows


@pytest.mark.serial
def test_materials_are_given_in_voigts_notation():
    # In the order xx, xy, yy, with √2 on the shear strain
    matrix = np.array([[9.0, np.sqrt(2), 2], [np.sqrt(2), 6, 0], [2, 0, 5]])
    assert name_material(matrix, 2, 2).endswith("xx, yy, xy\n[9, 2, 1]\n[2, 5, 0]\n[1, 0, 3]")
    # λ = 49 and μ = 1 is no plate in plane stress with ν ≤ 1/2.
    rubber = np.array([[51.0, 0, 49], [0, 2, 0], [49, 0, 51]])
    assert name_material(rubber, 2, 2) == "E = 2.98, ν = 0.49 in plane strain"


@pytest.mark.serial
def test_each_load_case_has_its_own_scale_and_a_run_shows_its_convergence(path):
    pytest.importorskip("pyvista")
    msh = box("triangle", 4)
    run = cre.adapt(lambda msh, *_: cantilever(msh, 1000), msh, tolerance=1e-3, max_steps=1)
    case = cantilever(msh)
    cre.report({"light": cre.estimate(*case), "heavy": run, "EET": cre.EET(*case).estimate()}, path)
    page = Page(path)
    light, heavy, eet = (x[30:650, 200:800, 1] for x in page.pictures("Map of the error"))
    # Green rises along the colour scale, to 0.9. The EET's larger error sets its case's top.
    assert light.max(where=light < 0.95, initial=0) > 0.5 and np.median(light) < np.median(eet)
    assert np.median(heavy) == pytest.approx(np.median(light), abs=0.2)
    assert page.text.count("one colour scale") == 2 and len(page.pictures("The part")) == 2
    assert len(page.pictures("Convergence")) == 1
    assert "the target is not met" in page.text


def test_the_summary_names_each_output_and_is_green_only_for_a_pass(path, without_pyvista):
    case = cantilever(box("triangle", 8))
    size = abs(cre.bound_output(cre.outputs.value((1, 0.5), component=1), *case).value)
    outputs = [
        cre.outputs.value((1, 0.5), component=1, name=name, unit="mm", allowable=factor * size)
        for name, factor in [("soft", 10), ("hard", 0.1), ("close", 1)]
    ]
    cre.report([*cre.bound_output(outputs, *case), cre.estimate(*case)], path)
    page = Page(path)
    rows = page.rows[1:5]
    assert [row[0].split(", ")[0] for row in rows] == ["soft", "hard", "close", "Result 4"]
    assert all("displacement along y at (1, 0.5)" in row[0] for row in rows[:3])
    assert [row[3].split(",")[0] for row in rows] == ["PASS", "FAIL", "UNDECIDED", "guaranteed"]
    assert float(rows[0][2].removesuffix(" mm")) == pytest.approx(10 * size)
    colours = [x["style"][-6:] for tag, x in page.tags if tag == "strong" and "style" in x]
    red, green, blue = np.array([list(bytes.fromhex(x)) for x in colours]).T
    assert (green > np.maximum(red, blue)).tolist() == [True, False, False, False]
    assert ["checked by", "", "", ""] in page.rows


def test_each_point_is_marked_in_a_view_that_shows_it(path, monkeypatch):
    pytest.importorskip("pyvista")
    drawn, draw_over = [], part.draw_over

    def record(pixels, layout, axes, marks):
        places = [layout.pixels(mark.point).astype(int) for mark in marks]
        colours = [pixels[len(pixels) - y, x] for x, y in places]
        drawn.append((layout.axes[2], [mark.name for mark in marks], colours))
        return draw_over(pixels, layout, axes, marks)

    monkeypatch.setattr(part, "draw_over", record)
    # The stress is σ_xx = 1 + x, which is 1 on the back and 2 on the front.
    msh = box("tetrahedron", 2)
    space = vector_space(msh, 2)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = ufl.inner(hooke(msh, 1.0, 0.0)(u), ufl.grad(v)) * ufl.dx
    case = solve(
        a, 2 * v[0] * tagged_ds(msh, on_plane(0, 1)) - v[0] * ufl.dx, [hold(space, on_plane(0, 0))]
    )
    places = {"front": (1, 0.4, 0.6), "back": (0, 0.4, 0.6), "core": (0.5, 0.45, 0.55)}
    outputs = [cre.outputs.stress(x, component=(0, 0), name=name) for name, x in places.items()]
    cre.report(cre.bound_output(outputs, *case), path)
    page = Page(path)
    assert len(page.pictures("The part")) == 3 and page.text.count("The part is cut open") == 1
    seen = {names[0]: (view, colours[0]) for view, names, colours in COMM.bcast(drawn)}
    assert seen.keys() == places.keys() and seen["back"][0][0] < 0 < seen["front"][0][0]
    # The scale runs from violet through green to yellow.
    assert [int(seen[name][1].argmax()) for name in ("back", "front")] == [2, 0]
    assert seen["core"][1][0] < seen["core"][1][1]


def test_refusals_reach_every_rank(path, without_pyvista):
    result = cre.estimate(*cantilever(box("triangle", 2)))
    for arguments, message in [
        (({}, path), "nothing to report"),
        (({"stored": result.to_dict()}, path), "'stored' is a dict"),
        ((path, result), "and then the file's name"),
        ((result, None), "filename must be a path"),
        ((result, path / "no" / "folder.html"), "Cannot write"),
        ((result, path.parent), "Cannot write"),
    ]:
        with pytest.raises(cre.CREError, match=message):
            cre.report(*arguments)
    assert not path.exists()
    if COMM.size > 1:
        alone = cre.estimate(*cantilever(box("triangle", 2, comm=MPI.COMM_SELF)))
        with pytest.raises(cre.CREError, match="different ranks"):
            cre.report([result, alone], path)


DRAW_EVERYTHING = """
import json, os, sys
from mpi4py import MPI
sys.path[:] = json.loads(sys.argv[1])
os.chdir(sys.argv[2])
from problems import box
from public_calls import new_case
import dolfinx_cre as cre

result, refusals = cre.estimate(*new_case(box("triangle", 2))), []
cre.report(result, "report.html")
for filename in "picture.png", None:
    try:
        cre.plot(result, filename=filename)
        refusals.append("")
    except cre.CREError as error:
        refusals.append(str(error))
refusals = MPI.COMM_WORLD.gather(refusals)
if refusals:
    with open("refusals.json", "w") as file:
        json.dump(refusals, file)
"""


@pytest.fixture
def draw_on_two_ranks(request, tmp_path, monkeypatch):
    """Gives the page, and the refusals of a picture and of a window, on a dead X server."""
    pytest.importorskip("pyvista")
    if sys.platform != "linux":
        pytest.skip("only Linux lets variables choose the display and the driver")

    def run(**variables):
        for name in "WAYLAND_DISPLAY", "PYVISTA_OFF_SCREEN":
            monkeypatch.delenv(name, raising=False)
        for name, value in (variables | {"DISPLAY": str(tmp_path / "no-server")}).items():
            monkeypatch.setenv(name, value)
        # This fixture copies the variables, so it has to come after them.
        mpirun = request.getfixturevalue("mpirun")
        mpirun(2, "-c", DRAW_EVERYTHING, json.dumps(sys.path), str(tmp_path))
        first, second = json.loads((tmp_path / "refusals.json").read_text())
        assert first == second
        page = Page(tmp_path / "report.html")
        assert "the solution differs from the exact one by at least" in page.text
        return page, *first

    return run


@pytest.mark.serial
def test_without_a_driver_the_page_is_written_and_plots_are_refused(draw_on_two_ranks, tmp_path):
    # Naming the window keeps VTK from falling back on OSMesa, where that is installed.
    page, picture, window = draw_on_two_ranks(
        __EGL_VENDOR_LIBRARY_FILENAMES=str(tmp_path / "no-driver"),
        VTK_DEFAULT_OPENGL_WINDOW="vtkEGLRenderWindow",
    )
    assert "needs an OpenGL driver" in picture and window == picture
    assert f"The error maps are left out. {picture}" in page.text
    assert not page.pictures("Map of the error") and not (tmp_path / "picture.png").exists()


@pytest.mark.serial
def test_a_dead_display_costs_only_the_window(draw_on_two_ranks, tmp_path):
    if pytest.importorskip("pyvista").vtk_version_info < (9, 4):
        pytest.skip("this VTK draws only on an X server")
    page, picture, window = draw_on_two_ranks()
    assert picture == "" and (tmp_path / "picture.png").exists()
    assert "There is no screen" in window
    assert len(page.pictures("Map of the error")) == 1
