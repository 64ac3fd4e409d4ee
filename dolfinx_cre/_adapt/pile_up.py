"""Noticing that refinement resolves the corners of a faceted curve, which the real part lacks."""

import numpy as np

from .._mesh.curves import Facets, place_of_largest
from .._mesh.exchange import anywhere

# Refinement has piled up at a kink where a facet is this many times smaller than its face, and
# than the face's typical facet.
_BELOW_FACE, _BELOW_TYPICAL = 7.5, 2.0


def pile_up_warning(facets: Facets) -> str | None:
    """Say where cells crowd at a corner between the faces of a curve, if they do. Collective."""
    boundary = facets.boundary
    sizes = boundary.areas ** (1 / (boundary.mesh.dim - 1))
    typical = facets.faces.sums(sizes * boundary.areas) / facets.faces.sums(boundary.areas)
    widths = np.zeros(boundary.count)
    widths[facets.sides] = facets.widths
    at_kinks = boundary.side[facets.kinks]
    ratios = (widths / sizes)[at_kinks]
    is_crowded = (ratios > _BELOW_FACE) & (typical > _BELOW_TYPICAL * sizes)[at_kinks]
    if not anywhere(boundary.comm, is_crowded):
        return None
    corners = boundary.ends(facets.kinks[is_crowded]).mean(axis=1)
    return (
        "Refinement piles up at the corners of a faceted curve, as at "
        f"{place_of_largest(boundary, ratios[is_crowded], corners)}. If the real part is smooth "
        f"there, the run converges to another part's solution and stresses. {facets.remedy()}"
    )
