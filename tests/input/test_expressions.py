"""The evaluation, enclosure and integration of the forms' coefficients."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import box, integrate

from dolfinx_cre._expressions.enclosure import Encloser, Pieces
from dolfinx_cre._expressions.graph import Evaluator
from dolfinx_cre._expressions.points import Region
from dolfinx_cre._expressions.projection import project
from dolfinx_cre._expressions.subdivision import halve
from dolfinx_cre._mesh.cells import Cells
from dolfinx_cre._problem.integrand import Differentiator, lower
from dolfinx_cre._problem.terminals import Terminals


def formulas(msh):
    x, y = ufl.SpatialCoordinate(msh)
    field = fem.Function(fem.functionspace(msh, ("P", 3)))
    field.interpolate(lambda x: np.sin(4 * x[0]) * x[1])
    s = 2 * x - y - 0.3
    return [
        *(f(3 * s) for f in (ufl.sin, ufl.cos, ufl.exp, ufl.sinh, ufl.cosh, ufl.tanh, ufl.atan)),
        *(f(s / 2) for f in (ufl.asin, ufl.acos, ufl.tan, ufl.erf, abs, ufl.sign)),
        *(f(x + y + 0.05) for f in (ufl.sqrt, ufl.ln, lambda z: z**-1.5, lambda z: z**y)),
        *(f(1, 3 * x + 0.2) for f in (ufl.bessel_J, ufl.bessel_Y)),
        ufl.atan2(y - 0.43, x - 0.61),
        s**7 / (1 + x * y),
        ufl.max_value(x * x, y) - ufl.min_value(s, 0.2),
        ufl.conditional(ufl.Or(ufl.Not(x <= 0.3), ufl.And(y >= x, ufl.ne(s, 0))), s, y),
        ufl.exp(field) + field.dx(0).dx(1),
        *(f(2, 3 * x + 0.2) for f in (ufl.bessel_I, ufl.bessel_K)),
    ]


def nodes_of(mesh, expressions):
    differentiator = Differentiator(Terminals(mesh), None)
    return [differentiator.terms(lower(x))[None, None] for x in expressions]


def test_values_are_those_of_the_form_compiler():
    msh = box("triangle", 3, jitter=0.2, shuffle=True)
    mesh, expressions = Cells(msh), formulas(msh)[:-2]  # C has no modified Bessel functions
    points = mesh.reference.rule(4)[0]
    found = Evaluator(nodes_of(mesh, expressions))(Region(mesh).points(mesh.owned, points[None]))
    cells = np.arange(mesh.num_owned, dtype=np.int32)
    expected = fem.Expression(ufl.as_vector(expressions), points).eval(msh, cells)
    assert np.allclose(found, expected.reshape(found.shape), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("levels", [0, 2, 4])
def test_enclosures_hold(levels):
    mesh = Cells(box("triangle", 2, jitter=0.2))
    region, shape = Region(mesh), mesh.reference
    pieces = Pieces.whole(region, np.arange(region.count))
    for _ in range(levels):
        pieces = halve(shape, pieces)
    points, weights = shape.rule(20)
    for node in nodes_of(mesh, formulas(mesh.msh)):
        bounds = Encloser(region, [node])(pieces)
        values = Evaluator([node])(region.points(pieces.members, pieces.local(shape, points)))[
            ..., 0
        ]
        noise = 1e-12 * (1 + np.abs(values).max(axis=1))
        assert (bounds.low[:, 0] <= values.min(axis=1) + noise).all()
        assert (bounds.high[:, 0] >= values.max(axis=1) - noise).all()
        for degree in (1, 4):
            # The best fit in the mean is no farther away than the best one in the maximum.
            root = np.sqrt(weights / weights.sum())
            basis = np.linalg.qr(shape.basis(degree, points) * root[:, None])[0]
            misfit = np.linalg.norm(values * root - values * root @ basis @ basis.T, axis=1)
            assert (misfit <= bounds.distance_to_degree(degree) + noise).all()


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
def test_plane_jumps_are_integrated_exactly(cell_type):
    msh = box(cell_type, 2, jitter=0.2)
    mesh, x = Cells(msh), ufl.SpatialCoordinate(msh)
    (corner,) = nodes_of(mesh, [ufl.conditional(x[0] + 2 * x[1] < 0.7, 1.0, 0.0)])
    mean = project(Region(mesh), [corner], 0)
    volume = mesh.comm.allreduce(mean.values[:, 0, 0] @ mesh.geometry.volumes[mesh.owned])
    assert volume == pytest.approx(0.7 * 0.35 / 2, rel=1e-12)
    assert mean.quadrature_error.max(initial=0) < 1e-12


def test_remainder_and_doubt_are_upper_bounds():
    msh = box("triangle", 2)
    mesh, x = Cells(msh), ufl.SpatialCoordinate(msh)
    wave, disc = nodes_of(mesh, [ufl.sin(9 * x[0]), ufl.conditional(ufl.dot(x, x) < 0.5, 1.0, 0.0)])
    scale, total = mesh.geometry.scale[mesh.owned], mesh.comm.allreduce

    mean = project(Region(mesh), [disc], 0)
    assert (
        abs(total(mean.values[:, 0, 0] @ scale / 2) - np.pi / 8)
        <= total(mean.quadrature_error @ scale)
        < 1e-3
    )

    fit = project(Region(mesh), [wave], 2)
    kept = np.einsum(
        "ci,ij,cj,c->", fit.values[..., 0], mesh.reference.mass(2, 2), fit.values[..., 0], scale
    )
    left_out = integrate(ufl.sin(9 * x[0]) ** 2 * ufl.dx(degree=30)) - total(kept)
    assert left_out <= total(fit.remainder[:, 0, 0] @ scale) <= 1.001 * left_out


def test_a_remainder_holds_what_the_samples_miss():
    """Stripes far too thin to find cover 1e-4 of each cell, and have a known Gram matrix."""
    mesh = Cells(box("triangle", 2, jitter=0.2))
    x, share, heights = ufl.SpatialCoordinate(mesh.msh), 1e-4, np.array([3, -0.01, 0])
    stripes = ufl.conditional(ufl.cos(1e7 * x[0]) > np.cos(np.pi * share), 1, 0)
    nodes = nodes_of(mesh, [3 * stripes, -0.01 * stripes, fem.Constant(mesh.msh, 1.0)])
    found = project(Region(mesh), nodes, 0).remainder
    exact = share * (1 - share) * mesh.reference.volume * np.outer(heights, heights)
    assert (np.linalg.eigvalsh(found - exact) >= -1e-14).all()
    # Each expression pays for its own swing, and not for the largest.
    assert (found[:, 1, 1] < 0.01 * found[:, 0, 0]).all() and (found[:, 2, 2] < 1e-14).all()
