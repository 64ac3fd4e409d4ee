"""Compares the facets that the package takes as held with those that seeded layouts mean.

    python tests/campaign/misreadings.py --cases 4000

Nothing is solved. It exits with 1 if a layout is misread and yet would be guaranteed.
"""

import argparse
import collections
import sys
from pathlib import Path
from typing import NamedTuple

sys.path.append(str(Path(__file__).parents[1] / "helpers"))

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from grids import CELL_TYPES, Grid
from layouts import KINDS, Layout
from problems import hold, mesh_from

from dolfinx_cre._mesh.cell_data import cell_entities
from dolfinx_cre._mesh.cells import Cells
from dolfinx_cre._problem.supports import read_supports


class Reading(NamedTuple):
    """Counts of sides. The `wrong` ones are held but not meant, or meant but surely free."""

    kind: str
    is_guessed: bool
    wrong: int
    meant: int
    left_open: int


def draw(seed):
    """A grid with its layout, and the sides that each integral of the load covers."""
    rng = np.random.default_rng(seed)
    family = str(rng.choice(CELL_TYPES, p=[0.4, 0.44, 0.08, 0.08]))
    is_plane = family in ("triangle", "quadrilateral")
    grid = Grid(rng, family, counts=rng.integers(4, 10, 2) if is_plane else rng.integers(3, 6, 3))
    layout = Layout(rng, grid, str(rng.choice(KINDS, p=[0.3, 0.2, 0.15, 0.1, 0.25])))
    grid.place(rng, layout.planes)
    return grid, layout, [grid.boundary] * rng.integers(2) + [layout.loaded_gap]


def read(seed, comm=MPI.COMM_SELF):
    """The `Reading` of a seed's layout. Collective."""
    grid, layout, loads = draw(seed)
    msh = mesh_from(grid.points, grid.cells, grid.name, comm)
    mesh, V = Cells(msh), fem.functionspace(msh, ("P", 1))
    rows, numbers = np.array(msh.topology.original_cell_index), cell_entities(msh, grid.dim - 1)
    bcs = [hold(V, np.unique(numbers[facets[rows]])) for facets in layout.bcs]
    rows = rows[mesh.owned]
    supports = read_supports(mesh, V, bcs, None, [facets[rows, :, None] for facets in loads])
    held, possible = supports.held[mesh.owned, :, 0], supports.possibly_held[mesh.owned, :, 0]
    meant, unseen = layout.held[rows], layout.unseen[rows]
    wrong = (held & ~meant & ~unseen) | (meant & ~possible)
    counts = (comm.allreduce(int(x.sum())) for x in (wrong, meant, meant & ~held))
    return Reading(f"{grid.name} {layout.kind}", supports.guess is not None, *counts)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    groups, misread = collections.defaultdict(list), []
    for seed in range(options.first, options.first + options.cases):
        reading = read(seed)
        groups[reading.kind].append(reading)
        groups["total"].append(reading)
        misread += [seed] * bool(reading.wrong and not reading.is_guessed)
    print(f"{'':24}{'layouts':>8}{'misread':>9}{'guessed':>9}  meant sides left open")
    for name in sorted(groups, key=lambda name: (name == "total", name)):
        sure = [x for x in groups[name] if not x.is_guessed]
        share = sum(x.left_open for x in sure) / max(sum(x.meant for x in sure), 1)
        count, wrong = len(groups[name]), sum(x.wrong > 0 for x in sure)
        print(f"{name:24}{count:8}{wrong:9}{count - len(sure):9}  {share:.1%}")
    print(f"Misread: {misread}")
    return int(bool(misread))


if __name__ == "__main__":
    sys.exit(main())
