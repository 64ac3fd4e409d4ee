from types import SimpleNamespace
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import panel
import pytest
from dolfinx import fem, mesh

import dolfinx_cre as cre
from dolfinx_cre import compare
from dolfinx_cre._errors import InputError
from dolfinx_cre._reference.overkill import Reference


def create_strip():
    return mesh.create_unit_square(MPI.COMM_WORLD, 4, 1, mesh.CellType.quadrilateral)


def cellwise(msh, values):
    field = fem.Function(fem.functionspace(msh, ("DG", 0)))
    field.interpolate(lambda x: np.array(values)[(4 * x[0]).astype(int)])
    return field


def result(msh, method, values, guaranteed, seconds):
    return SimpleNamespace(
        method=method,
        error=np.linalg.norm(values),
        indicators=cellwise(msh, values),
        guaranteed=guaranteed,
        seconds=seconds,
    )


@pytest.fixture(scope="module")
def study():
    msh = create_strip()
    results = [
        result(msh, "EET (J0)", [2, 4, 4, 8], False, 0.5),
        result(msh, "a < b", [1, 3, 3, 9], True, 2),
    ]
    return results, Reference(5.0, cellwise(msh, [0, 0, 3, 4]), 1.0)


def test_effectivities_leave_out_cells_with_no_error(study):
    results, reference = study
    assert reference.effectivity(results[0]) == 2
    expected = cellwise(reference.indicators.function_space.mesh, [np.nan, np.nan, 4 / 3, 2])
    np.testing.assert_allclose(reference.local_effectivity(results[0]).x.array, expected.x.array)


def test_terminal_table(study):
    table = compare(*study)
    assert table.rows[1].local_effectivity == (1, 2.25)
    assert str(table).splitlines() == [
        "method         θ  guaranteed  effectivity  local effectivity  time (s)  relative time",
        "--------  ------  ----------  -----------  -----------------  --------  -------------",
        "EET (J0)  10.000          no        2.000       1.33 to 2.00     0.500           1.00",
        "a < b     10.000         yes        2.000       1.00 to 2.25     2.000           4.00",
    ]


def test_notebook_table_with_no_reference(study):
    table = ElementTree.fromstring(compare(study[0])._repr_html_())
    assert [[cell.text for cell in row] for row in table.iter("tr")] == [
        ["method", "θ", "guaranteed", "time (s)", "relative time"],
        ["EET (J0)", "10.000", "no", "0.500", "1.00"],
        ["a < b", "10.000", "yes", "2.000", "4.00"],
    ]


def test_real_estimators_on_the_panel():
    problem = panel.solve_panel(*panel.create_panel(4))
    results = [cre.EET(*problem).estimate(), cre.estimate(*problem)]
    reference = cre.reference_error(*problem)
    eet, optimal = cre.compare(results, reference).rows
    assert (eet.guaranteed, optimal.guaranteed) == (False, True)
    exact = panel.true_error(problem[0], problem[2])
    assert exact / reference.error < optimal.effectivity < eet.effectivity
    for row in (eet, optimal):
        assert row.local_effectivity[0] < row.effectivity < row.local_effectivity[1]


def test_refusals(study):
    results, reference = study
    for bad in ([], results[0], [1.0]):
        with pytest.raises(InputError, match="list of one or more"):
            compare(bad)
    with pytest.raises(InputError, match="reference_error"):
        compare(results, 5.0)
    with pytest.raises(InputError, match="different meshes"):
        compare([result(create_strip(), "SPET", [1, 1, 1, 1], False, 1)], reference)
