"""Every demo, run as a script at a small size, on as many ranks as the tests have."""

import re
import runpy
import shutil
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_cre._display import digits

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[2]
DEMOS = ROOT / "demos"
NOTEBOOKS = [
    "bound_an_output",
    "bound_your_script",
    "compare_methods",
    "large_gmsh_model",
    "local_problems_in_ufl",
    "peak_stress",
    "refine_to_tolerance",
]


@pytest.fixture
def run_demo(shared_folder, monkeypatch):
    """Runs a demo in a temporary folder, and gives its variables."""
    monkeypatch.chdir(shared_folder)
    monkeypatch.setenv("CRE_DEMO_SMALL", "1")

    def run(name, *arguments):
        script = str(DEMOS / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        variables = runpy.run_path(script, run_name="__main__")
        # Rank 0 may still be writing the files that the test reads.
        COMM.barrier()
        return variables

    return run


def assert_written(*names):
    for name in names:
        assert (Path("output") / name).stat().st_size > 0


def test_plate_with_hole(run_demo, capsys):
    demo = run_demo("plate_with_hole")
    result = demo["result"]
    assert result.guaranteed
    assert 0.85 * result.error < result.lower_bound < result.error
    eet, spet, eespt, _ = (row.error / result.error for row in demo["table"].rows)
    assert 2 < spet < 4 < eet < 8
    assert eespt == pytest.approx(eet, rel=0.1)

    printed = COMM.bcast(capsys.readouterr().out)
    assert re.search(rf"at most +{digits.at_most(result.error)} ", printed)
    assert re.search(rf"at least +{digits.at_least(result.lower_bound)} ", printed)
    assert printed.index("at least") < printed.index("SPET")
    assert demo["peak"].guaranteed and demo["peak"].lower < 3.6 < demo["peak"].upper
    assert str(demo["peak"]) in printed
    assert "error_density" in Path("output/plate_error.xdmf").read_text()
    assert_written("plate_error.h5")


@pytest.mark.serial
@pytest.mark.parametrize("is_full", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_stepped_shaft(is_full, run_demo, capsys, monkeypatch):
    if is_full:
        monkeypatch.delenv("CRE_DEMO_SMALL")
    run, verdict = run_demo("stepped_shaft")["run"], "pass" if is_full else "undecided"
    (low, high), (x, y, z) = run.result.likely, run.result.point
    # An axisymmetric solve with cubic elements on a fine mesh gives 169.6.
    assert run.converged == is_full and run.result.guaranteed and low < 169.6 < high
    assert np.hypot(np.hypot(x, y) - 13, z - 18) == pytest.approx(3, abs=0.05)
    assert f"The verdict is: {verdict}." in capsys.readouterr().out
    assert verdict.upper() in Path("output/shaft.html").read_text("utf-8")


@pytest.mark.serial
def test_paper_study(run_demo, shared_folder):
    docs = shared_folder / "docs"
    if COMM.rank == 0:
        (docs / "images").mkdir(parents=True)
        shutil.copy(ROOT / "docs/paper-study.md", docs)
    # The other two structures take the sensor's path through the script, and have demos here.
    small = "paper_study", "--refinement=0.3", "--repeats=1"
    demo = run_demo(*small, "--structures=sensor", "--update-docs=docs")
    sensor = demo["studies"]["sensor"]
    hub = run_demo(*small, "--structures=hub", "--no-pictures")["studies"]["hub"]

    for study in (sensor, hub):
        effectivity = {name: figures.effectivity for name, figures in study.methods.items()}
        assert study.methods["cre.estimate"].guaranteed
        assert 1 < effectivity["cre.estimate"] < 1.5 < effectivity["SPET"] < effectivity["EET (J2)"]
        assert effectivity["EESPT (J0)"] == pytest.approx(effectivity["EET (J1)"], rel=1e-5)
        for figures in study.methods.values():
            assert figures.local[0] < figures.effectivity < figures.local[1]
    assert sensor.methods["EET (J0)"].effectivity == pytest.approx(2.2, rel=0.15)
    assert sensor.methods["cre.estimate"].effectivity < 1.08
    assert hub.ill_shaped_cells == pytest.approx(0.1 * hub.cells, rel=0.2)
    assert hub.methods["EET (J0)"].ill_shaped[1] > 5 * hub.methods["EET (J0)"].well_shaped[1]

    before, after = ((x / "paper-study.md").read_text("utf-8") for x in (ROOT / "docs", docs))
    assert all(tables in after and tables not in before for tables in demo["tables"].values())
    rewritten = re.compile(r"<!-- begin sensor -->.*?<!-- end sensor -->", re.DOTALL)
    assert rewritten.sub("", after) == rewritten.sub("", before)
    shown = set(re.findall(r"images/(sensor-[\w-]+\.png)", after))
    assert shown and shown == {picture.name for picture in (docs / "images").iterdir()}
    assert_written("study/sensor-stress.png")
    assert "radius ratio > 9" in Path("output/study/hub.md").read_text("utf-8")


@pytest.mark.notebook
def test_bound_your_script(run_demo):
    demo = run_demo("bound_your_script")
    result, reference = demo["result"], demo["reference"]
    assert result.guaranteed
    assert 0.9 * reference.error < result.lower_bound <= reference.error
    assert 1 < reference.effectivity(result) < 1.06
    assert result.relative_error == pytest.approx(0.23, abs=0.02)
    assert demo["in_tension"].relative_error < result.relative_error / 5
    assert_written("cantilever_error.png", "cantilever_error.xdmf")


@pytest.mark.notebook
def test_compare_methods(run_demo):
    demo = run_demo("compare_methods")
    eet, spet, eespt, optimal = (row.effectivity for row in demo["methods"].rows)
    assert 1 < optimal < 1.08
    assert (eet, spet, eespt) == pytest.approx((2.2, 1.6, 2.2), rel=0.15)
    by_cost = {row.method: row.error for row in demo["costs"].rows}
    assert by_cost["EESPT (J0)"] == pytest.approx(by_cost["EET (J1)"], rel=1e-7)
    assert by_cost["EET (J2)"] < by_cost["EET (J0)"]
    rising = [*demo["by_degree"].values(), demo["strict"]]
    assert (np.diff([result.error for result in rising]) > 0).all()
    assert [result.guaranteed for result in rising] == [False, False, False, False, True]
    assert_written("sensor_density.png", "sensor_effectivity.png")


@pytest.mark.notebook
def test_large_gmsh_model(run_demo):
    demo = run_demo("large_gmsh_model")
    result, rough = demo["result"], demo["rough"]
    assert result.guaranteed and rough.guaranteed
    assert 0.6 * result.error < result.lower_bound < result.error <= rough.error
    assert 0 < demo["marked_share"] < 0.3
    assert_written("closure_head_density.png", "closure_head_error.h5")


@pytest.mark.notebook
def test_refine_to_tolerance(run_demo):
    demo = run_demo("refine_to_tolerance")
    run, radius = demo["run"], demo["RADIUS"]
    assert run.converged and run.result.guaranteed
    assert run.result.relative_error <= demo["tolerance"] < run.history[-2].relative_error
    dofs, errors = np.log([(step.dofs, step.error) for step in run.history[-4:]]).T
    assert np.polyfit(dofs, errors, 1)[0] == pytest.approx(-1, abs=0.15)

    def vertices_on_hole(msh):
        distances = np.hypot(*msh.geometry.x[: msh.geometry.index_map().size_local, :2].T)
        # With no snapping, new nodes would lie on parabolas, inside the circle.
        assert COMM.allreduce(distances.min(initial=np.inf), MPI.MIN) == pytest.approx(radius)
        return COMM.allreduce(np.isclose(distances, radius).sum())

    assert vertices_on_hole(run.msh) > 2 * vertices_on_hole(demo["coarse"])
    assert_written("adapt_convergence.png", "adapt_indicators.png")


@pytest.mark.notebook
def test_bound_an_output(run_demo):
    demo = run_demo("bound_an_output")
    first, last, shear = demo["deflection"], demo["run"].result, demo["shear"]
    assert first.guaranteed and last.guaranteed and demo["run"].converged
    assert last.upper - last.lower <= 1e-3 * last.lower
    assert first.lower < last.lower < last.upper < first.upper
    assert first.lower == pytest.approx(demo["computed"], rel=1e-4)
    assert last.value == pytest.approx(24.035, abs=0.015)
    # Statics gives the mean shear stress.
    assert shear.lower - 1e-10 <= 1 / 30 <= shear.upper + 1e-10
    assert demo["sway"].upper < 0
    assert_written("cook_convergence.png", "cook_last_mesh.png")


@pytest.mark.serial
@pytest.mark.notebook
def test_peak_stress(run_demo):
    demo = run_demo("peak_stress")
    spots, peak, moment = demo["spots"], demo["peak"], demo["moment"]
    assert all(spot.singular == (abs(spot.point[0]) < 1e-9) for spot in spots)
    assert any(spot.singular for spot in spots) and 43 < peak.point[0] < 48
    assert demo["run"].converged and all(x.guaranteed for x in demo["run"].result)
    assert peak.upper - peak.lower <= 0.01 * peak.lower
    # On the free fillet the stress is uniaxial, so von Mises is the trace's size.
    uh, space = demo["run"].uh, fem.functionspace(demo["run"].msh, ("DG", 1))
    trace = fem.Function(space)
    nodes = space.ufl_element().basix_element.points
    trace.interpolate(fem.Expression(2 * (demo["mu"] + demo["lmbda"]) * ufl.div(uh), nodes))
    x = space.tabulate_dof_coordinates()[:, :2] - demo["FILLET_CENTRE"]
    on_fillet = np.isclose(np.hypot(*x.T), demo["FILLET_RADIUS"])
    assert peak.value == pytest.approx(trace.x.array[on_fillet].max(), rel=0.015)
    assert moment.value == pytest.approx(12_000) and demo["deflection"].upper < 0
    assert peak.likely[0] < trace.x.array[on_fillet].max() < peak.likely[1]
    assert [x.verdict for x in demo["run"].result] == ["pass", "pass", None]
    assert_written("bracket.step", "bracket_indicators.png", "bracket.html")


@pytest.mark.serial
def test_make_notebooks_finds_the_notebooks():
    # The same mark as scripts/open-notebooks.sh looks for.
    mark = re.compile(r"^# +jupytext:", re.MULTILINE)
    found = [script.stem for script in DEMOS.glob("*.py") if mark.search(script.read_text("utf-8"))]
    assert sorted(found) == NOTEBOOKS


@pytest.mark.serial
@pytest.mark.notebook
def test_a_demo_runs_as_a_notebook(tmp_path):
    import jupytext
    from nbclient import NotebookClient

    notebook = jupytext.read(DEMOS / "bound_your_script.py")
    resources = {"metadata": {"path": str(tmp_path)}}
    NotebookClient(notebook, kernel_name="python3", timeout=600, resources=resources).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    upper, lower = (float(re.search(rf"at {x} +(\S+)", printed)[1]) for x in ("most", "least"))
    assert 0.9 * upper < lower < upper
    assert any("image/png" in output.get("data", {}) for output in outputs)
