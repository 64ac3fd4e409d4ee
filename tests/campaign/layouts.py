"""Supports that the dofs of linear elements barely tell apart, drawn on a grid's lattice.

A layout is made of blocks: regions of cells, inner sheets, and parts of faces. They overlap and
touch, so that they have inner corners, rims and steps.
"""

import itertools
from dataclasses import dataclass

import numpy as np

KINDS = ("regions", "sheets", "faces", "pads", "mixed")


@dataclass
class Block:
    """The closed box between two points of the lattice. It may be flat along one axis."""

    low: np.ndarray
    high: np.ndarray

    def facets(self, grid):
        corners = (grid.facet_corners * grid.counts).round()
        return ((corners >= self.low) & (corners <= self.high)).all(axis=(2, 3))

    def planes(self, grid):
        """Those that must stay flat when the grid is distorted."""
        flat = np.flatnonzero(self.low == self.high)
        axes = flat if len(flat) else range(grid.dim)
        return [(i, end[i] / grid.counts[i]) for i in axes for end in (self.low, self.high)]


def _block(rng, counts, kind):
    low, high = np.transpose([np.sort(rng.choice(n + 1, 2, replace=False)) for n in counts])
    # Real supports often run right through.
    is_through = rng.random(len(counts)) < (0.15 if kind == "regions" else 0.3)
    low, high = low * ~is_through, np.where(is_through, counts, high)
    axis = rng.integers(len(counts))
    if kind == "sheets":
        low[axis] = high[axis] = rng.integers(1, counts[axis])
    if kind == "faces":
        low[axis] = high[axis] = counts[axis] * rng.integers(2)
    return Block(low, high)


def _pads(rng, counts):
    """Two parts of one face, and the gap of one cell between them."""
    along = counts.argmax()
    axis = (along + rng.integers(1, len(counts))) % len(counts)
    gap = _block(rng, counts, "regions")
    gap.low[axis] = gap.high[axis] = counts[axis] * rng.integers(2)
    gap.low[along] = rng.integers(1, counts[along] - 1)
    gap.high[along] = gap.low[along] + 1
    before, after = (Block(gap.low.copy(), gap.high.copy()) for _ in range(2))
    before.low[along], before.high[along] = rng.integers(gap.low[along]), gap.low[along]
    after.low[along] = gap.high[along]
    after.high[along] = rng.integers(gap.high[along], counts[along]) + 1
    return [before, after], gap


def _closed(grid, facets):
    """The facets in all the lattice's squares and boxes whose corners lie on the given ones."""
    corners = (grid.facet_corners * grid.counts).round().astype(int)
    is_held = np.zeros(grid.counts + 1, dtype=bool)
    is_held[tuple(corners[facets].T)] = True
    low, high = corners.min(axis=2), corners.max(axis=2)
    choices = itertools.product([False, True], repeat=grid.dim)
    return np.all([is_held[tuple(np.where(x, high, low).T)].T for x in choices], axis=0)


class Layout:
    """Sets of facets are (cells, facets) arrays.

    Attributes:
        bcs: the facets of each bc.
        held: those of all.
        loaded_gap: free facets between two pads of one bc, which must get a load of their own.
        unseen: those in any other gap of one cell inside a bc. The manual counts them as held.
        planes: those that must stay flat.
    """

    def __init__(self, rng, grid, kind):
        self.kind, self.loaded_gap = kind, np.zeros_like(grid.boundary)
        if kind == "pads":
            blocks, gap = _pads(rng, grid.counts)
            self.loaded_gap = gap.facets(grid)
        else:
            kinds = rng.choice(KINDS[:3] if kind == "mixed" else [kind], rng.integers(2, 4))
            blocks = [_block(rng, grid.counts, x) for x in kinds]
        self.planes = [plane for block in blocks for plane in block.planes(grid)]
        self.bcs = [block.facets(grid) for block in blocks]
        self.held = np.any(self.bcs, axis=0)
        if kind == "pads" or rng.random() < 0.75:
            self.bcs = [self.held]
        closed = np.any([_closed(grid, facets) for facets in self.bcs], axis=0)
        self.unseen = closed & ~self.held & ~self.loaded_gap
