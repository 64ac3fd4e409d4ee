"""The cost functions J0, J1 and J2 of the paper's section 5.1.2.

Each is ½ Σ_Γ Δqᵀ M_Γ Δq, where Δq corrects a facet's moments in the EET, equations (19) and (45),
or its nodal values in the EESPT, equations (40) and (54):

    J0: M = 1,    J1: M = 1 / l_Γ²,    J2: M = (n · C · n)⁻¹ / l_Γ².

The local problems need only M⁻¹, the conductance: it says how readily a facet takes a correction.
"""

import numpy as np

from .._mesh.geometry import invert
from .._problem.model import CellModel
from .._runtime import batches

COSTS = ("J0", "J1", "J2")


def facet_measures(model: CellModel) -> np.ndarray:
    """Give the (owned cells, facets) lengths or areas l_Γ, exactly equal from both sides."""
    mesh = model.mesh
    return (mesh.geometry.areas[mesh.owned] + mesh.across(mesh.geometry.areas)) / 2


def _inverse(matrices: np.ndarray) -> np.ndarray:
    return 1 / matrices if matrices.shape[-1] == 1 else invert(matrices)[0]


def conductances(model: CellModel, cost: str) -> np.ndarray:
    """Give M⁻¹ as (owned cells, facets, b, b), where b is 1 if all components are alike."""
    mesh, material, components = model.mesh, model.material, model.components
    if cost == "J0":
        return np.ones((mesh.num_owned, model.reference.num_facets, 1, 1))
    squares = facet_measures(model)[..., None, None] ** 2
    if cost == "J1":
        return squares
    weights = np.empty((mesh.count, model.reference.num_facets, components, components))
    for batch in batches(mesh.count, 4096):
        normals = mesh.geometry.normals[batch]
        tensor = material.as_tensor(material.of(material.mean, batch)).transpose(0, 2, 4, 1, 3)
        pairs = (normals[..., None] * normals[..., None, :]).reshape(*normals.shape[:2], -1)
        acoustic = pairs @ tensor.reshape(len(tensor), mesh.dim**2, components**2)
        weights[batch] = _inverse(acoustic.reshape(weights[batch].shape))
    weights = (weights[mesh.owned] + mesh.across(weights)) / 2
    # A component that is not held has no correction on the boundary, so it couples to none.
    held = model.dirichlet[mesh.owned]
    weights *= held[..., None] == held[..., None, :]
    return _inverse(weights) * squares
