"""Loops lose no communicators, of which MPI has only some thousand."""

from contextlib import suppress

from mpi4py import MPI

import numpy as np
import pytest
from problems import box
from public_calls import CALLS, communicators_in_use, mean_displacement, new_case

import dolfinx_cre as cre

COMM = MPI.COMM_WORLD


def test_the_count_sees_communicators():
    before = communicators_in_use()
    held = [COMM.Dup() for _ in range(3)]
    assert communicators_in_use() == before + 3
    for comm in held:
        comm.Free()


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_neither_kept_results_nor_past_meshes_hold_communicators(call):
    msh = box("triangle", 3)
    kept = [call(new_case(msh))]
    before = communicators_in_use()
    kept.append(call(new_case(msh)))
    assert communicators_in_use() == before
    call(new_case(box("triangle", 3)))
    assert communicators_in_use() == before


def test_a_refusal_loses_no_communicators():
    def refused():
        case = new_case(box("triangle", 3))
        with suppress(cre.CREError):
            cre.bound_output(mean_displacement(case), case.a, case.L, case.uh, [])
            pytest.fail("A loaded body without supports was accepted.")

    refused()
    before = communicators_in_use()
    refused()
    assert communicators_in_use() == before


def test_results_that_share_a_space_keep_their_own_values():
    case = new_case(box("triangle", 3))
    first, second = (cre.estimate(*case) for _ in range(2))
    for name in ("indicators", "density", "stress", "fe_stress"):
        values = getattr(first, name).x.array.copy()
        assert np.array_equal(getattr(second, name).x.array, values)
        getattr(second, name).x.array[:] = -1
        assert np.array_equal(getattr(first, name).x.array, values)


@pytest.mark.parametrize("moved", ["the user's mesh", "the stress's mesh"])
def test_a_stress_never_gets_a_mesh_that_has_moved(moved):
    msh = box("triangle", 3)
    earlier = cre.estimate(*new_case(msh)).stress.function_space.mesh
    (msh if moved == "the user's mesh" else earlier).geometry.x[:] *= 2
    later = cre.estimate(*new_case(msh)).stress.function_space.mesh
    extents = [COMM.allreduce(x.geometry.x.max(initial=0), MPI.MAX) for x in (msh, later)]
    assert extents[0] == extents[1]
