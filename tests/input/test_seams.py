"""Parts that only seem joined get a note with the place, and stay guaranteed as they are meshed."""

import re

import numpy as np
import pytest
from problems import box, box_arrays, mesh_from, sagging

import dolfinx_cre as cre


def place_of_seam(result):
    assert result.guaranteed and "seam" in repr(result)
    (note,) = (x for x in result.notes if re.search("seam|crack", x))
    return np.array(re.search(r"at \((.*?)\)", note)[1].split(", "), dtype=float)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("upper", [2, 3])
def test_stacked_blocks_with_unmerged_nodes(cell_type, upper):
    (points, cells), (others, above) = box_arrays(cell_type, 2), box_arrays(cell_type, upper)
    others[:, 1] += 1
    msh = mesh_from(np.vstack([points, others]), np.vstack([cells, above + len(points)]), cell_type)
    assert place_of_seam(cre.estimate(*sagging(msh)))[1] == 1


def test_a_single_hanging_node():
    points, cells = box_arrays("triangle", 6)
    chosen = np.linalg.norm(points[cells].mean(axis=1) - (0.55, 0.45), axis=1).argmin()
    (first, second, third), new = cells[chosen], len(points)
    middle = points[[first, second]].mean(axis=0)
    cells = np.vstack([np.delete(cells, chosen, 0), [[first, new, third], [new, second, third]]])
    case = sagging(mesh_from(np.vstack([points, middle]), cells))
    assert np.linalg.norm(place_of_seam(cre.estimate(*case)) - middle) < 0.1
    assert "seam" in repr(cre.bound_output(case.L, *case))


def test_a_crack_that_is_meant_stays_guaranteed():
    points, cells = box_arrays("triangle", 4)
    (on_crack,) = np.nonzero((points[:, 1] == 0.5) & (points[:, 0] > 0.6))
    copies = np.arange(len(points))
    copies[on_crack] = len(points) + np.arange(len(on_crack))
    is_above = points[cells, 1].mean(axis=1) > 0.5
    cells[is_above] = copies[cells[is_above]]
    case = sagging(mesh_from(np.vstack([points, points[on_crack]]), cells))
    result = cre.estimate(*case)
    assert place_of_seam(result)[1] == 0.5
    assert cre.reference_error(*case).error <= result.error


@pytest.mark.parametrize("cell_type", ["triangle", "hexahedron"])
def test_a_thin_wall_has_no_seam(cell_type):
    msh = box(cell_type, 2)
    msh.geometry.x[:, 1] *= 1e-3
    assert "seam" not in repr(cre.estimate(*sagging(msh)))
