from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from problems import partitioner

from dolfinx_cre import mark
from dolfinx_cre._errors import InputError

COMM = MPI.COMM_WORLD


def field(values, ghost_mode=mesh.GhostMode.shared_facet):
    """Put values[i] on the i-th cell of a strip, however it is partitioned."""
    msh = mesh.create_unit_square(
        COMM, len(values), 1, mesh.CellType.quadrilateral, partitioner=partitioner(ghost_mode)
    )
    indicators = fem.Function(fem.functionspace(msh, ("DG", 0)))
    indicators.interpolate(lambda x: np.asarray(values)[(x[0] * len(values)).astype(int)])
    return indicators


def marked_positions(indicators, fraction):
    msh = indicators.function_space.mesh
    msh.topology.create_connectivity(2, 2)
    x = mesh.compute_midpoints(msh, 2, mark(indicators, fraction))[:, 0]
    positions = (x * msh.topology.index_map(2).size_global).astype(int)
    return sorted(np.concatenate(COMM.allgather(positions)))


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("fraction", [1e-9, 0.3, 0.5, 0.9, 0.9999])
def test_marks_the_smallest_set_that_sorting_finds(fraction, ghost_mode):
    values = np.random.default_rng(0).lognormal(size=300)
    order = np.argsort(-values)
    count = np.searchsorted(np.cumsum(values[order] ** 2), fraction * np.sum(values**2)) + 1
    assert marked_positions(field(values, ghost_mode), fraction) == sorted(order[:count])


@pytest.mark.parametrize("seed", range(4))
def test_round_off_does_not_change_the_set(seed):
    noise = 1 + 1e-13 * np.random.default_rng(seed).standard_normal(20)
    indicators = field(np.tile([2.0, 1, 1, 1, 1], 4) * noise)
    # The four largest hold exactly half, and one of them would do for a tenth.
    assert marked_positions(indicators, 0.5) == [0, 5, 10, 15]
    assert marked_positions(indicators, 0.1) == [0, 5, 10, 15]


@pytest.mark.parametrize(
    ("values", "fraction", "expected"),
    [
        ([0, 0, 0, 0], 0.5, []),
        ([0, 3, 0, 1], 1, [1, 3]),
        ([1e-200, 3e-200], 0.5, [1]),
        ([3e200, 1e200], 0.5, [0]),
        ([7], 0.5, [0]),
    ],
)
def test_zeros_extremes_and_ranks_with_no_cell(values, fraction, expected):
    assert marked_positions(field(values), fraction) == expected


def test_refusals():
    for bad in (np.nan, np.inf, -1):
        with pytest.raises(InputError, match="negative, NaN or infinite"):
            mark(field([1, 2, 3, 4, 5, bad]), 0.5)
    indicators = field([1, 2, 3])
    for fraction in (0, 50, np.nan, "half"):
        with pytest.raises(InputError, match="fraction"):
            mark(indicators, fraction)
    with pytest.raises(InputError, match="DG0 Function"):
        mark(indicators.x.array, 0.5)
    with pytest.raises(InputError, match="one number per cell"):
        mark(fem.Function(fem.functionspace(indicators.function_space.mesh, ("P", 1))), 0.5)
