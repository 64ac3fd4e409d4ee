"""Disjoint sets and grouping, in linear time."""

import numpy as np

from .jit import kernel, routine


@routine
def find(parent: np.ndarray, item: int) -> int:
    """Give the least member of the item's set."""
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


@routine
def join(parent: np.ndarray, first: int, second: int) -> None:
    """Merge two items' sets."""
    first, second = find(parent, first), find(parent, second)
    parent[max(first, second)] = min(first, second)


@kernel
def group(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give where each label below `count` starts, and the positions sorted by label."""
    offsets = np.zeros(count + 1, dtype=np.int64)
    for label in labels:
        if label < count:
            offsets[label + 1] += 1
    for label in range(count):
        offsets[label + 1] += offsets[label]
    cursor = offsets.copy()
    positions = np.empty(offsets[count], dtype=np.int64)
    for position in range(len(labels)):
        label = labels[position]
        if label < count:
            positions[cursor[label]] = position
            cursor[label] += 1
    return offsets, positions


@kernel
def add_rows(target: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Do target[rows] += values, where rows may repeat. Both arrays are two-dimensional."""
    for i in range(len(rows)):
        for j in range(values.shape[1]):
            target[rows[i], j] += values[i, j]
