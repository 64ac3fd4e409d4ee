"""The user's forms as coefficients of a(u, v) and L(v), over cells and over sides."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl

from .._errors import SPREAD, InputError, UnsupportedError
from .._expressions.graph import ZERO, Node, where
from .._expressions.leaves import per_cell, per_side
from . import measures
from .integrand import VALUE, Differentiator, Terms, add_terms, lower, map_terms
from .terminals import Terminals

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
POINT_LOAD = (
    "{} has a point load or a line load (an integral of type {}). The exact solution then has "
    f"infinite energy. Spread the load over a few facets. {SPREAD}"
)


@dataclass
class Form:
    """The sum of a form's integrals. Its coefficients are zero outside their subdomains.

    A term on an interior facet is shared equally by the facet's two sides.

    Attributes:
        covered: (owned cells, facets): the sides that some integral covers.
        facet_integrals: the terms of each integral that `sides` sums.
    """

    covered: np.ndarray
    cells: Terms = field(default_factory=dict)
    sides: Terms = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    facet_integrals: list[Terms] = field(default_factory=list)

    def __mul__(self, factor: float) -> "Form":
        cells, sides, *integrals = (
            map_terms(terms, lambda node: node * factor)
            for terms in (self.cells, self.sides, *self.facet_integrals)
        )
        return Form(self.covered, cells, sides, self.notes, integrals)

    def __add__(self, other: "Form") -> "Form":
        cells, sides = add_terms(self.cells, other.cells), add_terms(self.sides, other.sides)
        return Form(self.covered | other.covered, cells, sides)

    def on(self, cells: np.ndarray) -> "Form":
        """Give the form on the zone of these owned cells."""
        return Form(self.covered[cells], self.cells, self.sides, self.notes)

    def part(self, bilinear: bool) -> "Form":
        """Give the terms with a trial function, or those without."""
        cells, sides, *integrals = (
            {key: node for key, node in terms.items() if (key[1] is not None) == bilinear}
            for terms in (self.cells, self.sides, *self.facet_integrals)
        )
        return Form(self.covered, cells, sides, self.notes if bilinear else [], integrals)


def _restrict(terms: Terms, counts: Node, weight: float = 1.0) -> Terms:
    return map_terms(terms, lambda node: where(counts, node * counts * weight, ZERO))


def _check_terms(terms: Terms, name: str, rank: int | None, on_sides: bool) -> None:
    for test, trial in terms:
        if test is None or (rank is not None and (trial is not None) != (rank == 2)):
            raise InputError(
                f"{name} mixes terms of different rank. Split it with ufl.system first."
            )
        if on_sides and (test[1] != VALUE or (trial is not None and trial[1] != VALUE)):
            raise UnsupportedError(
                f"{name} has a gradient of the test or trial function on facets, as in Nitsche's "
                "method or interior penalties. Impose supports with a DirichletBC instead."
            )
        if trial is not None and (test[1] == VALUE) != (trial[1] == VALUE):
            raise UnsupportedError(
                f"{name} couples a value with a gradient. That is axisymmetry (the hoop strain "
                "u/r), which is not covered: model it in 3D. Or it is convection, which is "
                "non-symmetric: remove the term."
            )


def _is_under_integrated(integral: Any, terms: Terms, terminals: Terminals, degree: int) -> bool:
    metadata, mesh = integral.metadata(), terminals.mesh
    given = metadata.get("quadrature_degree", -1)
    scheme = metadata.get("quadrature_rule", "default")
    if scheme in ("vertex", "custom"):
        given = 1
    if given is None or given < 0:
        return False
    if not mesh.reference.is_simplex:
        given |= 1  # Gauss rules integrate the next odd degree too
    degrees = {True: degree, False: mesh.reference.gradient_degree(degree)}
    return any(
        (node.degree if node.degree is not None else 2)
        + sum(degrees[slot[1] == VALUE] for slot in key if slot is not None)
        > given
        for key, node in terms.items()
    )


def read_form(
    terminals: Terminals,
    form: ufl.Form | None,
    name: str,
    degree: int,
    unknown: Any = None,
    has_constant: bool = False,
) -> Form:
    """Read a form with its current values. Collective.

    Args:
        terminals: the source of values.
        form: linear, bilinear, or a residual of `unknown`. None is the zero form.
        name: what messages call it.
        degree: that of the solution's space.
        unknown: the Function that stands for the trial function in a residual.
        has_constant: whether it may have terms without a test function, under (None, None).
    """
    mesh = terminals.mesh
    result = Form(np.zeros((mesh.num_owned, mesh.reference.num_facets), dtype=bool))
    if form is None:
        return result
    rank = None if unknown is not None else len(form.arguments())
    one_sided = {
        on_sides: Differentiator(terminals, unknown, on_sides) for on_sides in (False, True)
    }
    for integral in form.integrals():
        kind = integral.integral_type()
        if kind not in _MEASURES:
            raise UnsupportedError(POINT_LOAD.format(name, kind))
        integrand = lower(integral.integrand())
        if kind == "interior_facet":
            views = [Differentiator(terminals, unknown, True, far).terms(integrand) for far in "-+"]
        else:
            views = [one_sided[kind != "cell"].terms(integrand)]
        checked = {k: x for k, x in views[0].items() if any(k) or not has_constant}
        _check_terms(checked, name, rank, on_sides=kind != "cell")
        if _is_under_integrated(integral, views[0], terminals, degree):
            result.notes.append(
                f"The quadrature rule of a {_MEASURES[kind]} term of {name} under-integrates it, "
                "so uh solves a slightly different problem. The error is measured against the "
                "exactly integrated one."
            )
        for tag, data in _subdomains(form, integral, name):
            if kind == "cell":
                terms = views[0]
                if tag is not None:
                    terms = _restrict(terms, per_cell(measures.cell_counts(mesh, data, tag)))
                result.cells = add_terms(result.cells, terms)
                continue
            counts = [measures.side_counts(mesh, data, tag, kind == "interior_facet")]
            if kind == "interior_facet":
                counts.append(mesh.across(mesh.halo.extend(counts[0])))
            whole: Terms = {}
            for terms, sides in zip(views, counts, strict=True):
                whole = add_terms(whole, _restrict(terms, per_side(sides), 1 / len(views)))
                result.covered |= sides > 0
            result.sides = add_terms(result.sides, whole)
            result.facet_integrals.append(whole)
    return result


def _subdomains(form: ufl.Form, integral: Any, name: str) -> list[tuple[int | None, Any]]:
    """List an integral's tags, each with the data that defines it. None means everywhere."""
    tags = integral.subdomain_id()
    if isinstance(tags, str):
        return [(None, None)]
    kind = integral.integral_type()
    known = (other.subdomain_data() for other in (integral, *form.integrals_by_type(kind)))
    data = next((data for data in known if data is not None), None)
    if data is None:
        raise InputError(
            f"{name} integrates over {_MEASURES[kind]}({tags}), but the measure has no "
            "subdomain_data, so DOLFINx ignores the term. Give it the tags and solve again."
        )
    given = [other.subdomain_data() for other in form.integrals_by_type(kind)]
    if any(other is not None and other is not data for other in given):
        raise InputError(
            f"{name} uses two sets of tags for {_MEASURES[kind]}, which DOLFINx cannot assemble. "
            "Put all the tags into one."
        )
    return [(tag, data) for tag in (tags if isinstance(tags, tuple) else (tags,))]
