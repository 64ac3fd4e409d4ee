"""Why the two bounds stayed far apart, where, and what would help."""

import numpy as np

from .._mesh.exchange import total
from .._notes import Kind, Note
from .._problem.loading import Loading
from .._tractions.springs import spring_shares
from .certificate import Certificate
from .lower_bound import ErrorField

# From this ratio of θ to the lower bound on, the verdict says that they are far apart.
WIDE = 1.5

_LOAD = (
    "the load or the stress of uh varies faster inside cells than their polynomials follow",
    "Refine the mesh there, or interpolate formulas into Functions and solve with those",
)
_MATERIAL = (
    "the material varies steeply inside cells",
    "Refine the mesh there, or solve with the material interpolated into a DG0 Function",
)
_LAYER = (
    "the mass or Robin term makes a boundary layer that is far thinner than the cells",
    "Grade the mesh towards that boundary, or take a longer time step",
)
_BENT = (
    "cells are far from parallelepipeds or straight simplices, or are both thin and bent",
    "Use more cells along curved walls, smooth the mesh, or mesh with simplices",
)
_FLAT = "cells are very flat or long", "Improve them, for instance with Gmsh's optimiser"
_LOCKING = (
    "the material is nearly incompressible or very anisotropic",
    "Solve in a higher degree",
)
_SINGULAR = (
    "the solution is singular, as at an inner corner, the end of a support or a corner of "
    "materials, or it varies too fast for the cells",
    "Refine the mesh there, for instance by cre.adapt",
)


def is_round_off(error: float, loading: Loading) -> bool:
    """Tell whether θ is no more than the round-off of a solution, with or without stress."""
    return error <= max(1e-9 * loading.norm, 1e-12 * loading.gross_sizes[1])


def _causes(certificate: Certificate, error: ErrorField, lower: float) -> tuple[np.ndarray, dict]:
    """Give each owned cell's part of the gap, and flag the cells of each cause. Collective."""
    model = certificate.loading.model
    mesh, material = model.mesh, model.material
    energies, carried = np.zeros((2, mesh.num_owned))
    for field in error.layers:
        energies[field.model.mesh.in_whole] = field.energies
    for layer in certificate.layers:
        carried[layer.model.mesh.in_whole] = layer.squares(with_oscillation=False)
    # A rough w may have far more energy than it proves.
    energies *= lower**2 / (model.comm.allreduce(float(energies.sum())) or 1)
    gaps = np.maximum(certificate.squares - energies, 0)
    distortion, departure = mesh.geometry.distortion[mesh.owned], np.zeros(mesh.num_owned)
    departure[model.bending.cells] = model.bending.departure
    anisotropy = np.broadcast_to(material.of(material.anisotropy, mesh.owned), gaps.shape)
    return gaps, {
        _MATERIAL: certificate.layers[0].coercivity < 0.5,
        _LAYER: spring_shares(model) > 10,
        _LOAD: certificate.squares - carried > gaps / 2,
        _BENT: departure * distortion > 1,
        _FLAT: distortion > 20,
        _LOCKING: anisotropy > 3,
    }


def width_notes(certificate: Certificate, error: ErrorField, lower: float) -> list[Note]:
    """Explain a wide bracket by the first cause that covers half of the gap. Collective."""
    loading, mesh = certificate.loading, certificate.loading.model.mesh
    if certificate.error <= WIDE * lower or is_round_off(certificate.error, loading):
        return []
    gaps, causes = _causes(certificate, error, lower)
    causes[_SINGULAR] = np.ones(mesh.num_owned, dtype=bool)
    sums = total(mesh.comm, np.array([gaps[cells].sum() for cells in causes.values()]))
    (cause, remedy), cells = list(causes.items())[int((sums >= sums[-1] / 2).argmax())]
    worst = [
        (gaps[cell], mesh.place(cell)) for cell in np.argsort(-gaps * cells)[:1] if cells[cell]
    ]
    place = max(x for found in mesh.comm.allgather(worst) for x in found)[1]
    ratio = (
        f"θ is {certificate.error / lower:.3g} times the lower bound"
        if lower
        else "The lower bound is 0"
    )
    text = f"{ratio}, chiefly because near {place} {cause}. {remedy}."
    return [Note(text, Kind.WIDE)]
