"""Cells or sides, summed up by label over all ranks, for a table of a few rows."""

from collections.abc import Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._mesh.boundary import Boundary, Patches
from .._mesh.exchange import total

_MOST_ROWS = 12


class Members(NamedTuple):
    """This rank's cells or sides.

    Attributes:
        points: (n, nodes, dim).
        measures: (n,): their volumes, areas or lengths.
    """

    points: np.ndarray
    measures: np.ndarray


class Group(NamedTuple):
    """The members with one label, on all ranks.

    Attributes:
        number: how many they are.
        box: (2, dim): the least and the greatest coordinates.
        least, most, integral: (k,): of the members' values.
    """

    label: tuple[float, ...]
    number: int
    measure: float
    box: np.ndarray
    least: np.ndarray
    most: np.ndarray
    integral: np.ndarray


def group(
    comm: MPI.Comm, members: Members, values: np.ndarray, labellings: Iterable[np.ndarray] = ()
) -> list[Group]:
    """Group by the first labelling that gives few enough rows, or else all together. Collective.

    Args:
        comm: the communicator.
        members: n of them.
        values: (n, k).
        labellings: each is (n, any).
    """
    for labels in (*labellings, np.zeros((len(values), 1))):
        local = np.unique(labels, axis=0)[: _MOST_ROWS + 1].tolist()
        known = {tuple(label) for part in comm.allgather(local) for label in part}
        if len(known) <= _MOST_ROWS:
            break
    groups = []
    for label in sorted(known):
        has = (labels == label).all(axis=1)
        points, measures, some = members.points[has], members.measures[has], values[has]
        low = total(comm, points.min(axis=(0, 1), initial=np.inf), MPI.MIN)
        high = total(comm, points.max(axis=(0, 1), initial=-np.inf), MPI.MAX)
        groups.append(
            Group(
                label,
                comm.allreduce(len(some)),
                comm.allreduce(float(measures.sum())),
                np.array([low, high]),
                total(comm, some.min(axis=0, initial=np.inf), MPI.MIN),
                total(comm, some.max(axis=0, initial=-np.inf), MPI.MAX),
                total(comm, measures @ some),
            )
        )
    # Labels may depend on the partition, and the order must not.
    return sorted(groups, key=lambda x: x.box.ravel().tolist())


def patch_labels(boundary: Boundary, kinds: np.ndarray, kink: float) -> np.ndarray:
    """(owned cells, facets): one number for each connected patch, and 0 inside. Collective.

    Args:
        boundary: the mesh's.
        kinds: (owned cells, facets) integers. A patch has one kind.
        kink: the angle from which two facets lie in different patches.
    """
    sides = boundary.cell[: boundary.count], boundary.facet[: boundary.count]
    kind = boundary.extend(kinds[sides])
    joins = (kind[boundary.side] == kind[boundary.other]) & (boundary.angles < kink)
    # All of a patch's sides get the very same sum, and no other patch is likely to.
    marks = np.random.default_rng(boundary.comm.rank).uniform(1, 2, boundary.count)
    labels = np.zeros(kinds.shape)
    labels[sides] = Patches(boundary, joins).sums(marks)
    return labels
