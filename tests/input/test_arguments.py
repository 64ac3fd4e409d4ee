"""Absurd or disagreeing arguments get a clear refusal, where they could crash or hang."""

from mpi4py import MPI

import numpy as np
import pytest
from problems import box, mesh_from, sagging, tags_of

import dolfinx_cre as cre

RANK = min(MPI.COMM_WORLD.rank, 1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_collapsed_quadrilateral_is_refused_with_its_place():
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 0.5], [2, 0.5]])
    case = sagging(mesh_from(points, np.array([[0, 1, 2, 3], [1, 4, 3, 5]]), "quadrilateral"))
    with pytest.raises(cre.CREError, match=r"\(1.5, 0.5\)") as caught:
        cre.estimate(*case)
    assert "nan" not in str(caught.value)


@pytest.mark.parametrize("radius", [1e200, 1e20, 1e-200])
def test_an_absurd_radius_is_refused(radius):
    with pytest.raises(cre.InputError, match="radius"):
        cre.bound_output(cre.outputs.value((1, 1), radius=radius), *sagging(box("triangle", 2)))


def test_a_snap_key_must_be_one_tag():
    msh = box("triangle", 2)
    tags = tags_of(msh, 1, lambda x: 7 * (x[1] < 1e-9))
    with pytest.raises(cre.InputError, match="Each key is one tag"):
        cre.adapt(sagging, msh, facet_tags=tags, tolerance=0.1, snap={(7, 8): lambda x: x})


DISAGREEMENTS = {
    "bracket": lambda x: cre.estimate(*x, bracket=[1.01, 2][RANK]),
    "tolerance": lambda x: cre.estimate(*x, tolerance=[0.01, -1][RANK]),
    "bcs": lambda x: cre.estimate(*x[:3], x.bcs * (1 + RANK)),
    "cost": lambda x: cre.EET(*x, cost=["J0", "J2"][RANK]).estimate(),
    "spread": lambda x: cre.bound_output(x.L, *x, spread=bool(RANK)),
    "outputs": lambda x: cre.bound_output([x.L] * (1 + RANK), *x),
    "count": lambda x: cre.hot_spots(*x, count=1 + RANK, out_of_plane=0),
    "extra_degree": lambda x: cre.reference_error(*x, extra_degree=1 + RANK),
    "fraction": lambda x: cre.mark(cre.estimate(*x).indicators, 0.5 + RANK / 4),
    "max_steps": lambda x: cre.adapt(
        sagging, x.uh.function_space.mesh, tolerance=0, max_steps=RANK
    ),
}


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
def test_options_that_differ_between_ranks_are_refused_on_all():
    case = sagging(box("quadrilateral", 2))
    for call in DISAGREEMENTS.values():
        with pytest.raises(cre.InputError, match="differ between ranks"):
            call(case)
