"""Symmetric stresses on the reference square or cube.

No polynomial that is symmetric can match the tractions of two faces along their common edge. So
each row is a Raviart–Thomas field, and `symmetry` removes the skew part.
"""

import numpy as np
import scipy.linalg

from ..._mesh.reference import ReferenceCell
from ..._problem.strains import strain_basis
from .carrier import flux_basis
from .cones import cone_points, cone_rule
from .symmetry import axial_table, curl_table, skew_space

# Of a bubble's energy and its skew part's together; the bound hardly depends on the choice.
_LEAST_SYMMETRIC_SHARE = 0.41


class BoxStresses:
    """The stresses on a box, which is one piece. Coefficients are indexed (field, component)."""

    num_pieces = 1

    def __init__(self, reference: ReferenceCell, degree: int, components: int) -> None:
        self._reference, self._components = reference, components
        self.degree = degree
        self._fields = flux_basis(reference, degree)
        self.size = self._fields.shape[2] * components

    def _rows(self, table: np.ndarray) -> np.ndarray:
        """Spread a (points, ..., fields) table to (points, components, ..., coefficients)."""
        rows = np.einsum("q...n,ab->qa...nb", table, np.eye(self._components))
        return rows.reshape(*rows.shape[:-2], self.size)

    def values(self, _: int, points: np.ndarray) -> np.ndarray:
        """Tabulate (points, components, dim, coefficients) stresses, with their skew part."""
        basis = self._reference.basis(self.degree + 1, points)
        return self._rows(np.tensordot(basis, self._fields, 1))

    def divergence(self, _: int) -> tuple[np.ndarray, np.ndarray]:
        """Give points that fix the divergence, and its (points, components, k) values."""
        nodes = self._reference.nodes(self.degree)
        slopes = self._reference.gradients(self.degree + 1, nodes)
        return nodes, self._rows(np.einsum("qkn,nkf->qf", slopes, self._fields))

    def seams(self) -> list[np.ndarray]:
        """Give no conditions between pieces, since a box has only one."""
        return []

    def stresses(self, bubbles: np.ndarray, lifting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the coefficients and (k, strains, stresses) values of some bubbles and the rest.

        Some bubbles are mostly skew, and little is left of them once that is removed. On a bent
        cell much would be. So they are spent here, on making the other stresses as symmetric as
        they can be. That keeps every symmetric field whole. A thin cell needs those, since any
        correction would turn its small stresses across the wall into large ones along it.
        """
        coefficients = np.hstack([bubbles, lifting])
        values, count = self._symmetric(coefficients), bubbles.shape[1]
        if self._components == 1:
            return coefficients, values
        points, weights = self._reference.rule(2 * self.degree + 2)
        axial = axial_table(self._reference.dim)
        skew = np.einsum("mak,qakc,q->qmc", axial, self.values(0, points), np.sqrt(weights))
        symmetric, skew = (
            values.reshape(-1, values.shape[2]),
            skew.reshape(-1, self.size) @ coefficients,
        )
        energy, skews = symmetric[:, :count].T @ symmetric[:, :count], skew[:, :count].T @ skew
        shares, modes = scipy.linalg.eigh(energy, energy + skews[:, :count])
        is_spent = shares < _LEAST_SYMMETRIC_SHARE
        spent, kept = modes[:, is_spent] / np.sqrt(1 - shares[is_spent]), modes[:, ~is_spent]
        change = scipy.linalg.block_diag(kept, np.eye(lifting.shape[1]))
        change[:count, kept.shape[1] :] = -spent @ (spent.T @ skews[:, count:])
        return coefficients @ change, (symmetric @ change).reshape(*values.shape[:2], -1)

    def _symmetric(self, coefficients: np.ndarray) -> np.ndarray:
        """Give the symmetric stresses in an orthonormal basis, as (k, strains, stresses)."""
        reference, m, dim = self._reference, self._components, self._reference.dim
        skew = skew_space(reference, self.degree + 1)
        nodal = self.values(0, skew.points) @ coefficients
        t, on_facet, weights = cone_rule(reference, 2 * skew.cones.radial - 2, 2 * skew.degree + 2)
        # Every stress is a sum of these scalar functions, with these amounts of each strain.
        functions = [skew.basis(cone_points(reference, t, on_facet))]
        strains = strain_basis(dim, m)
        amounts = [np.einsum("sak,nakc->nsc", strains, nodal)]
        if m > 1:
            functions.append(skew.bubbles(t, on_facet)[1].reshape(-1, *functions[0].shape[1:]))
            axial = np.einsum("mak,nakc->nmc", axial_table(dim), nodal)
            curl = np.einsum("sab,abmik->smik", strains, curl_table(dim))
            amounts.append(np.einsum("smik,nmc->niksc", curl, axial, optimize=True))
        samples = [
            np.multiply(x, np.sqrt(weights), out=x).reshape(-1, x.shape[-3] * weights.size)
            for x in functions
        ]
        stacked = np.vstack([x.reshape(-1, len(strains) * nodal.shape[3]) for x in amounts])
        # The functions are far from independent, so a pivoted factor has few rows.
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(
            np.block([[x @ y.T for y in samples] for x in samples])
        )
        return (np.triu(factor[:rank]) @ stacked[pivots - 1]).reshape(rank, len(strains), -1)
