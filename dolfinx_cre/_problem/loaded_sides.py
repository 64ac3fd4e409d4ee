"""Where a form's facet integrals act, which is evidence that those facets are not held."""

import numpy as np

from .._expressions.graph import ZERO, Evaluator
from .._expressions.points import Region
from .._mesh.cells import Cells
from .._runtime import batches
from .forms import Form


def loaded_sides(mesh: Cells, components: int, form: Form) -> list[np.ndarray]:
    """Flag the (owned cells, facets, components) on which each facet integral is seen to act.

    The form is a load, or a bilinear form with Robin terms. Every rank gets equally many arrays.
    """
    region, found = Region(mesh, form.covered), []
    points = region.shape.rule(3)[0][None]
    for terms in form.facet_integrals:
        sides = np.zeros((*form.covered.shape, components), dtype=bool)
        nodes = [(test[0], node) for (test, _), node in terms.items() if test and node is not ZERO]
        evaluate = Evaluator([node for _, node in nodes])
        for batch in batches(region.count if nodes else 0, 16384, quiet=True):
            sizes = np.abs(evaluate(region.points(batch, points))).max(axis=1)
            # A pressure along one axis leaves round-off in the other components.
            acts = sizes > 1e-12 * sizes.max(axis=1, keepdims=True)
            for (component, _), column in zip(nodes, acts.T, strict=True):
                sides[region.cells[batch], region.facets[batch], component] |= column
        found.append(sides)
    return found
