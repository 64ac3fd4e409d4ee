"""The facets that the user names for a peak or a reaction."""

import numpy as np

from .._errors import InputError, refuse_anywhere
from .._mesh.cells import Cells
from .._problem.supports import named_sides
from .requests import Facets

_COMPLAINT = (
    "{} must be an array of this rank's indices, such as tags.find(1), or a function that flags "
    "each of (3, n) points, such as lambda x: np.isclose(x[0], 0)."
)


def listed_sides(mesh: Cells, facets: Facets, name: str) -> np.ndarray:
    """Flag the (owned cells, facets) sides that the user names. Collective.

    A function names the boundary facets on all of whose vertices it is true, as in DOLFINx.
    """
    if not callable(facets):
        return named_sides(mesh.msh, facets, 1, _COMPLAINT.format(name))[..., 0]
    sides = mesh.neighbour[mesh.owned] < 0
    cell, facet = np.nonzero(sides)
    corners = mesh.geometry.x[cell[:, None], mesh.reference.facet_vertices[facet]]
    points, fault = np.zeros((3, corners.size // mesh.dim)), None
    points[: mesh.dim] = corners.reshape(-1, mesh.dim).T
    try:
        if len(cell):
            flags = np.asarray(facets(points)).astype(bool, casting="safe")
            sides[cell, facet] = flags.reshape(corners.shape[:2]).all(axis=1)
    except Exception as error:  # the other ranks must not be left waiting
        fault = f"{_COMPLAINT.format(name)} The function gave {error!r}."
    refuse_anywhere(mesh.comm, InputError, fault)
    return sides
