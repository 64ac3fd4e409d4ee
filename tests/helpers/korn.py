"""The derivation of the Korn–Poincaré constants; docs/guarantee.md has the proof.

K is the simplex 1 >= x_1 >= ... >= x_d >= 0, whose 2^d children are congruent to it. For loads
that are linear on each child, an explicit equilibrated stress gives a constant. What any other
load has beyond that is self-balanced on each child, where the sought constant applies at half
the size.
"""

import numpy as np
import scipy.linalg

from dolfinx_cre._local.split.piecewise import PiecewiseStresses, barycentric_split
from dolfinx_cre._mesh.reference import reference_simplex, simplex_children
from dolfinx_cre._problem.strains import rigid_modes


def measure(corners):
    edges = corners[1:] - corners[0]
    return np.sqrt(np.linalg.det(edges @ edges.T)) * reference_simplex(len(edges)).volume


def derive(dim, components):
    """The body, side and rigid constants."""
    kuhn = np.tril(np.ones((dim + 1, dim)), -1)
    children = simplex_children(dim) @ kuhn
    stresses = PiecewiseStresses(
        barycentric_split(children).reshape(-1, dim + 1, dim), 2, components
    )
    faces = stresses.faces()
    supports = [*children, *(corners for corners, _, sides in faces if sides == 1)]
    starts = np.cumsum([0] + [len(corners) * components for corners in supports])

    def load_at(index, points):
        """The values of the loads on one support, which are given at its corners."""
        corners = np.vstack([supports[index].T, np.ones(len(supports[index]))])
        hats = np.linalg.lstsq(corners, np.vstack([points.T, np.ones(len(points))]))[0].T
        rows = np.zeros((len(points) * components, starts[-1]))
        rows[:, starts[index] : starts[index + 1]] = np.kron(hats, np.eye(components))
        return rows

    conditions, data, outer = [], [], iter(range(len(children), len(supports)))
    for piece in range(len(stresses.simplices)):
        points, table = stresses.divergence(piece)
        conditions.append(table.reshape(-1, stresses.size))
        data.append(-load_at(piece // (dim + 1), points))
    for corners, table, sides in faces:
        conditions.append(table.reshape(-1, stresses.size))
        points = stresses.shape.facet.embedding(2, 1) @ corners
        data.append(
            load_at(next(outer), points)
            if sides == 1
            else np.zeros((len(conditions[-1]), starts[-1]))
        )
    conditions, data = np.vstack(conditions), np.vstack(data)
    lifting = scipy.linalg.lstsq(conditions, data, cond=1e-10, lapack_driver="gelsy")[0]

    def mass(corners):
        shape = reference_simplex(len(corners) - 1)
        return np.kron(shape.mass(1, 1) * measure(corners) / shape.volume, np.eye(components))

    gram = scipy.linalg.block_diag(*map(mass, supports))
    points = np.vstack(supports)

    def constant(tests):
        """The largest ‖stress‖ / ‖load‖ over the loads that are orthogonal to the tests."""
        loads = scipy.linalg.null_space(tests.T @ gram)
        assert np.abs((conditions @ lifting - data) @ loads).max() < 1e-10
        fields = lifting @ loads
        return np.sqrt(scipy.linalg.eigvalsh(fields.T @ fields, loads.T @ gram @ loads)[-1])

    def linear_on(flags):
        hats = np.column_stack([points, np.ones(len(points))]) * flags[:, None]
        return np.kron(hats, np.eye(components))

    in_body = np.arange(len(points)) < len(children) * (dim + 1)
    identity, body_dofs = np.eye(starts[-1]), np.repeat(in_body, components)
    body = constant(np.hstack([linear_on(in_body), identity[:, ~body_dofs]]))
    centres = np.vstack([np.tile(x.mean(axis=0), (len(x), 1)) for x in supports])
    weights = -np.diff(np.pad(centres, ((0, 0), (1, 1)), constant_values=(1, 0)), axis=1)
    on_facets = [linear_on(np.abs(weight) < 1e-12) for weight in weights.T]
    side = constant(np.hstack([*on_facets, identity[:, body_dofs]]))
    rigid = constant(rigid_modes(points, components).reshape(starts[-1], -1))

    body, side = body / np.sqrt(1 - 1 / 4), side / np.sqrt(1 - 1 / 2)
    return body, side, np.sqrt(rigid**2 + body**2 / 4 + side**2 / 2)
