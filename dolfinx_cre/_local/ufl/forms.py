"""The weak forms of the cell problem (21) and of the star problems (24) and (26).

    a(e, v) = ∫ C ε(e) : ε(v)
    L(v)    = ∫ f · w - ∫ σ_h : ε(w) + ∫ t · w over the cells' boundaries

On a single cell w = v, and t is the equilibrated traction η F̂. On the star of vertex i, w = λ_i v
and t is the given traction, so L(v) = R(λ_i v). `patch_solver` applies Π to the assembled vector.

The forms are written for one component of v and one of e, in a scalar hierarchical space. A space
of vectors is much slower as a mixed element. As a blocked one, DOLFINx 0.11 assembles
wrong matrices where the dof transformations are not symmetric, as on a tetrahedron's faces.
"""

import platform
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import llvmlite.binding
import numpy as np
import ufl

from ... import _compat
from ..._errors import UnsupportedError, refuse_anywhere
from ..._problem.model import CellModel
from ..hierarchical import hierarchical_element


def _compiler_flags(comm: MPI.Comm) -> list[str]:
    """Give DOLFINx's flags for the C compiler, and some that speed it up. Collective."""
    flags = list(dolfinx.jit.get_options()["cffi_extra_compile_args"])
    # These take common factors out of FFCx's sums. NaN and infinity keep their meaning.
    flags += ["-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"]
    # The flags are part of the cache's key. With -march=native, unlike machines would share one.
    features = llvmlite.binding.get_host_cpu_features() if platform.machine() == "x86_64" else {}
    if comm.allreduce(bool(features.get("avx2") and features.get("fma")), MPI.LAND):
        flags += ["-O3", "-mavx2", "-mfma"]
    return flags


class PatchForms:
    """Both forms, compiled once for all submeshes. Creating them is collective.

    Attributes:
        material: (dim, dim): C_ajbl, for the components a of v and b of e.
        hat: λ_i, or None on single cells.
        traction: (facets,): t on each facet of a cell, per reference area.
        bodies: terms of f, per reference volume.
        fluxes: terms of σ_h, (dim,), pulled back to the reference cell by |det J| J⁻¹.
    """

    def __init__(
        self,
        model: CellModel,
        degree: int,
        on_stars: bool,
        side_degree: int,
        body_degrees: Sequence[int],
        flux_degrees: Sequence[int],
    ) -> None:
        self._model, reference = model, model.reference
        geometry = basix.ufl.wrap_element(reference.element(model.mesh.geometry.degree))
        self.coordinate_element = basix.ufl.blocked_element(geometry, shape=(reference.dim,))
        self.element = hierarchical_element(reference, degree)
        self._domain = ufl.Mesh(self.coordinate_element)
        self._space = ufl.FunctionSpace(self._domain, self.element)

        self.material_points, weights = reference.rule(model.stiffness_rule(degree))
        rule: dict[str, Any] = {
            "quadrature_rule": "custom",
            "quadrature_points": self.material_points,
            "quadrature_weights": weights,
        }
        shape = reference.dim, reference.dim
        if model.material.varies:
            element = basix.ufl.quadrature_element(
                reference.kind, shape, points=self.material_points, weights=weights
            )
            self.material = ufl.Coefficient(ufl.FunctionSpace(self._domain, element))
        else:
            self.material = self._polynomial(0, shape)
            if model.mesh.geometry.affine:
                rule = {"quadrature_degree": 2 * reference.gradient_degree(degree)}
        self.hat = self._polynomial(1) if on_stars else None
        self.traction = self._polynomial(side_degree, (reference.num_facets,))
        self.bodies = [self._polynomial(own) for own in body_degrees]
        self.fluxes = [self._polynomial(own, (reference.dim,)) for own in flux_degrees]
        self.a = self._compile(self._stiffness(rule))
        self.L = self._compile(self._load(degree + on_stars))

    def _polynomial(self, degree: int, shape: tuple[int, ...] | None = None) -> ufl.Coefficient:
        element = basix.ufl.element("DG", self._model.reference.kind, degree, shape=shape)
        return ufl.Coefficient(ufl.FunctionSpace(self._domain, element))

    def _stiffness(self, rule: dict[str, Any]) -> ufl.Form:
        e, v = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        return ufl.dot(self.material * ufl.grad(e), ufl.grad(v)) * ufl.dx(metadata=rule)

    def _load(self, degree: int) -> ufl.Form:
        """Write L(v) for a w of this degree. The Jacobians cancel, so it is exact."""
        v = ufl.TestFunction(self._space)
        w = v if self.hat is None else self.hat * v
        volume = abs(ufl.JacobianDeterminant(self._domain))
        area = abs(ufl.classes.FacetJacobianDeterminant(self._domain))

        def exactly(measure: ufl.Measure, density: ufl.Coefficient) -> ufl.Measure:
            return measure(degree=degree + density.ufl_element().degree)

        form = sum(
            t / area * w * exactly(ufl.ds(facet), self.traction)
            for facet, t in enumerate(self.traction)
        )
        for f in self.bodies:
            form += f / volume * w * exactly(ufl.dx, f)
        for flux in self.fluxes:
            stress = ufl.Jacobian(self._domain) * flux / volume
            form -= ufl.dot(stress, ufl.grad(w)) * exactly(ufl.dx, flux)
        return form

    def _compile(self, form: ufl.Form) -> Any:
        """Compile a form on rank 0 while the others wait, so none meets FFCx's timeout."""
        comm, compiled, message = self._model.comm, None, None
        flags = _compiler_flags(comm)
        options = {**_compat.EXACT_TABLES, "scalar_type": np.float64}
        try:
            compiled = dolfinx.fem.compile_form(
                comm, form, options, {"cffi_extra_compile_args": flags}
            )
        except Exception as error:  # FFCx, cffi and DOLFINx each raise their own kinds
            message = (
                f'A form of backend="ufl" could not be compiled: {error} Check the C compiler and '
                "DOLFINx's cache folder, or leave the backend at its default."
            )
        refuse_anywhere(comm, UnsupportedError, message)
        return compiled
