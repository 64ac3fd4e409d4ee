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
        points: (n, nodes, dim): the coordinates of their nodes.
        measures: (n,): their volumes, areas or lengths.
    """

    points: np.ndarray
    measures: np.ndarray


class Group(NamedTuple):
    """The members with one label, on all ranks.

    Attributes:
        number, measure: how many the members are, and their total volume, area or length.
        box: (2, dim): the least and the greatest coordinates.
        least, most, integral: (k,): the extremes and the integrals of the members' values.
    """

    label: tuple[float, ...]
    number: int
    measure: float
    box: np.ndarray
    least: np.ndarray
    most: np.ndarray
    integral: np.ndarray


def extremes(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Find the least and the greatest of all ranks' (n, ...) rows: (2, ...). Collective."""
    least = total(comm, rows.min(axis=0, initial=np.inf), MPI.MIN)
    return np.array([least, total(comm, rows.max(axis=0, initial=-np.inf), MPI.MAX)])


def group(
    comm: MPI.Comm, members: Members, values: np.ndarray, labellings: Iterable[np.ndarray] = ()
) -> list[Group]:
    """Group n members by the first labelling that gives few rows, or else all as one. Collective.

    The members' values are (n, k), and each labelling has one row for each member.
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
        number, measure = comm.allreduce(len(some)), comm.allreduce(float(measures.sum()))
        box = extremes(comm, points.reshape(-1, points.shape[2]))
        least, most = extremes(comm, some)
        groups.append(Group(label, number, measure, box, least, most, total(comm, measures @ some)))
    # Labels may depend on the partition, and the order must not.
    return sorted(groups, key=lambda x: x.box.ravel().tolist())


def patch_labels(boundary: Boundary, kinds: np.ndarray, kink: float) -> np.ndarray:
    """Label the (owned cells, facets) sides by connected patch, and with 0 inside. Collective.

    A patch's sides have the same integer in `kinds`, and meet at angles below `kink`.
    """
    sides = boundary.cell[: boundary.count], boundary.facet[: boundary.count]
    kind = boundary.extend(kinds[sides])
    joins = (kind[boundary.side] == kind[boundary.other]) & (boundary.angles < kink)
    # All of a patch's sides get the very same sum, and no other patch is likely to.
    marks = np.random.default_rng(boundary.comm.rank).uniform(1, 2, boundary.count)
    labels = np.zeros(kinds.shape)
    labels[sides] = Patches(boundary, joins).sums(marks)
    return labels
