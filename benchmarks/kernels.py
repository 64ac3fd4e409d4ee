"""Time each special fast path against the plain code that could replace it, and print JSON.

The result is {name: {"ours": seconds, "plain": seconds}}, in the process's CPU time. Only the ratio
within a pair means anything. A path that gains less than 1.5 times does not belong in the package.
Run it with OpenBLAS: with BLIS and the reference LAPACK, NumPy's small solves are far slower.
"""

import json
import time
from unittest import mock

import everyday
import everyday_cases as cases
import numba
import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

import dolfinx_cre as cre
from dolfinx_cre import _effort
from dolfinx_cre._expressions.points import Points
from dolfinx_cre._kernels import packed, small
from dolfinx_cre._kernels.lanes import from_lanes, to_lanes
from dolfinx_cre._local.displacement import cell_problems
from dolfinx_cre._local.split import cones
from dolfinx_cre._local.split.bent_solver import BentCells
from dolfinx_cre._local.split.bent_values import BentValues
from dolfinx_cre._local.split.cell_solver import SplitCells
from dolfinx_cre._local.split.compliance import Compliance
from dolfinx_cre._local.ufl import patch_solver
from dolfinx_cre._mesh.dofmap import create_facet_dofmap
from dolfinx_cre._problem import energy
from dolfinx_cre._problem.arguments import check_arguments
from dolfinx_cre._problem.reading import read_problem
from dolfinx_cre._problem.strains import strain_maps
from dolfinx_cre._problem.sum_factorisation import hexahedral_matrices
from dolfinx_cre._runtime import batches
from dolfinx_cre._solvers import petsc
from dolfinx_cre._solvers.continuous import ContinuousSystem
from dolfinx_cre._solvers.floating import FreeMotions

RANDOM = np.random.default_rng(0)
plain_loop = numba.njit(fastmath={"contract", "reassoc", "nsz"}, error_model="numpy")


def compare(ours, plain, repeats=5):
    """Give the least CPU time of each action. They take turns, and the first run compiles."""
    found = {"ours": np.inf, "plain": np.inf}
    for _ in range(repeats):
        for name, action in (("ours", ours), ("plain", plain)):
            start = time.process_time()
            action()
            found[name] = min(found[name], time.process_time() - start)
    return found


def switched_off(action, owner, name, value):
    """Compare an action with itself while one attribute has another value."""
    return compare(action, mock.patch.object(owner, name, value)(action), repeats=2)


def solved(case):
    return everyday.solve(case, case.degree, everyday.DIRECT)[0]


def model_of(case):
    return read_problem(check_arguments(*solved(case), None)).model


def choleskys():
    """Time our Cholesky against MUMPS, alone and within whole estimates."""
    off = _effort, "MOST_RANKS_FOR_OWN_CHOLESKY", 0
    for name, case in {
        "sheet": cases.sheet_p1(30),
        "plane": cases.cantilever_p2(30),
        "block": cases.box_p1(9),
    }.items():
        arguments, model = solved(case), model_of(case)
        motions = FreeMotions(model)

        def factorise(model=model, motions=motions):
            system = ContinuousSystem(model, model.degree, motions)
            system.is_direct = True
            system.solve(np.ones(system.held.shape), 1e-6)

        yield f"Cholesky, {name}: factorise and solve", switched_off(factorise, *off)
        whole = switched_off(lambda x=arguments: cre.estimate(*x), *off)
        yield f"Cholesky, {name}: whole estimate", whole


@plain_loop
def factorise_each(matrices, n):
    """Replace packed matrices by their Cholesky factors, with reciprocals on the diagonal."""
    for a in matrices:
        for i in range(n):
            row = a[i * (i + 1) // 2 :]
            for j in range(i + 1):
                above, total = a[j * (j + 1) // 2 :], row[j]
                for k in range(j):
                    total -= row[k] * above[k]
                row[j] = total * above[j] if j < i else 1 / np.sqrt(total)


@plain_loop
def add_products(matrices, x, rows, y):
    """Add each matrix times x[rows] to y[rows]."""
    given = np.empty(rows.shape[1])
    for cell in range(len(rows)):
        for i in range(len(given)):
            given[i] = x[rows[cell, i]]
        for i in range(len(given)):
            total = 0.0
            for j in range(len(given)):
                total += matrices[cell, i, j] * given[j]
            y[rows[cell, i]] += total


def by_dof(nodes):
    return (3 * nodes[..., None] + np.arange(3, dtype=np.int32)).reshape(len(nodes), -1)


def lanes():
    """Time the SIMD lanes on P1 tetrahedra. A plain factorisation is spared the solves."""
    model = model_of(cases.box_p1(12))
    count, cells = model.mesh.num_owned, SplitCells(model, 1)
    element, some = cells.element, slice(0, 512)

    free, table = cell_problems._reference_matrices(model.reference, 3, 4)
    weights, loads = np.tile(packed.pack(np.eye(6)), (256, 1)), RANDOM.random((256, len(free)))

    def by_lapack():
        for weight in np.array_split(weights, 16):
            for matrix in weight @ table.T:
                scipy.linalg.lapack.dpptrf(len(free), matrix, overwrite_ap=True)

    ours = lambda: packed.solve_combinations(table, to_lanes(weights), loads)  # noqa: E731
    yield "lanes: solve 99 × 99, against LAPACK", compare(ours, by_lapack)
    plain = lambda: factorise_each(weights @ table.T, len(free))  # noqa: E731
    yield "lanes: solve 99 × 99, against Numba", compare(ours, plain)

    compliance, sizes = Compliance(model, some).packed(), (element.unknowns, element.bubbles)
    yield (
        "lanes: invert the flexibility",
        compare(
            lambda: packed.invert_combinations(element.flexibility, compliance, *sizes),
            lambda: factorise_each(from_lanes(compliance, 512) @ element.flexibility.T, sizes[0]),
        ),
    )

    facets, matrices = create_facet_dofmap(model.mesh)[0], cells.blocks(slice(0, count), True)[:, 0]
    rows, (x, y) = by_dof(facets.list), RANDOM.random((2, 3 * facets.size, 3))
    dofs = by_dof(rows)
    yield (
        "lanes: apply the facet stiffness",
        compare(
            lambda: cells.apply(x, rows, y, rows),
            lambda: add_products(matrices, x.ravel(), dofs, y.ravel()),
        ),
    )

    n, spread = len(element.free), np.zeros((len(element.free), 36))
    spread[:, element.free], spread[:, element.dependent] = np.eye(n), element.balance[:, :n].T
    jacobians = model.mesh.geometry.jacobian[some]

    def blocks_by_numpy(parts):
        factors = np.zeros((512, n, n))
        factors[:, *np.tril_indices(n)] = from_lanes(cells._stiffness[0][:64], 512)
        roots = (factors.reshape(-1, n) @ spread).reshape(512, -1, 3) @ jacobians.swapaxes(1, 2)
        roots = roots.reshape(512, n, parts, -1).swapaxes(1, 2)
        return roots.swapaxes(2, 3) @ roots

    for name, parts in (("whole matrices", 1), ("diagonal blocks", 4)):
        yield (
            f"lanes: {name} of the facet stiffness",
            compare(
                lambda parts=parts: cells.blocks(some, parts == 1),
                lambda parts=parts: blocks_by_numpy(parts),
            ),
        )

    values = RANDOM.random((512, element.basis.shape[1]))

    def strains_by_numpy():
        roots = strain_maps(jacobians, 3) @ model.material.compliance_root
        roots /= np.sqrt(model.mesh.geometry.scale[some, None, None])
        weighted = (values @ element.basis.T).reshape(512, -1, 6) @ roots
        return weighted @ roots.swapaxes(1, 2), np.einsum("cps,cps->c", weighted, weighted)

    yield (
        "lanes: strains of stresses",
        compare(lambda: Compliance(model, some).strains(element.basis, values), strains_by_numpy),
    )

    for size in (3, 9):
        blocks = np.tile(np.eye(size) + 0.1, (20_000, 1, 1))
        triangles, block_rows = packed.pack(blocks), np.arange(20_000 * size).reshape(-1, size)
        given, found = RANDOM.random((2, 20_000, size))

        def jacobi(size=size, triangles=triangles, given=given, found=found):
            inverse = packed.BlockInverse(len(given), size)
            inverse.blocks[:] = triangles
            inverse.invert(np.zeros(given.shape, dtype=bool))
            for _ in range(20):
                inverse.apply(given, found)

        def plain_jacobi(blocks=blocks, rows=block_rows, given=given, found=found):
            roots = small.inverse_roots(blocks)
            inverses = roots @ roots.swapaxes(1, 2).copy()
            for _ in range(20):
                add_products(inverses, given.ravel(), rows, found.ravel())

        yield f"lanes: block Jacobi {size} × {size}, 20 steps", compare(jacobi, plain_jacobi)


def small_arrays():
    """Time the compiled loops over many small arrays, against NumPy."""
    for size in (3, 6):
        factors = RANDOM.random((5000, size, size + 1))
        x = factors @ factors.swapaxes(1, 2)
        yield (
            f"lanes: eigenvalues {size} × {size}",
            compare(
                lambda x=x: small.extreme_eigenvalue(np.minimum, x),
                lambda x=x: np.linalg.eigvalsh(x),
            ),
        )
    yield (
        "inverse roots 6 × 6",
        compare(lambda: small.inverse_roots(x), lambda: np.linalg.inv(np.linalg.cholesky(x))),
    )
    weights, samples = RANDOM.random(24), RANDOM.random((2000, 24, 3))
    yield (
        "Gram matrices",
        compare(
            lambda: small.gram(weights, samples),
            lambda: (samples * weights[:, None]).swapaxes(1, 2) @ samples,
        ),
    )
    maps, vectors = RANDOM.random((2000, 3, 3)), RANDOM.random((2000, 12, 3))
    yield (
        "turning vectors",
        compare(lambda: small.turn(maps, vectors), lambda: vectors @ maps.swapaxes(1, 2).copy()),
    )
    yield (
        "short reductions",
        compare(lambda: small.fold(np.maximum, vectors, 2), lambda: vectors.max(axis=2)),
    )


def hexahedra():
    """Time the fast paths of distorted hexahedra."""
    model = model_of(cases.hexahedra_q1(3))
    reference, rule = model.reference, model.stiffness_rule(4)
    points, weights = reference.rule(rule)
    pulled = energy._pulled_back_tensors(model, slice(0, 16), points, weights)[:, :, 0, 0]
    slopes = reference.gradients(4, points)
    flat = slopes.reshape(-1, slopes.shape[2])
    yield (
        "sum factorisation, degree 4",
        compare(
            lambda: hexahedral_matrices(reference, 4, rule, pulled),
            lambda: flat.T @ (pulled @ slopes).reshape(16, *flat.shape),
        ),
    )

    cells = BentCells(model, 2, 2, compact=False, rich_body=False)
    count, nodes, flux_degree = len(cells.bent), len(cells.skew.points), cells.degrees.bent_flux
    shapes = (3, 3, nodes), (3, 3, reference.size(flux_degree)), (3, nodes)
    parts, roots = tuple(RANDOM.random((count, *x)) for x in shapes), RANDOM.random((count, 6, 9))
    # NumPy only evaluates the stress, and only at the fewest points that the kernel ever takes.
    t, *across = (cones.line_nodes(n - 1) for n in cells.energy._rule(0)[0][3].shape)
    values = BentValues(model, cells.skew, flux_degree, t, cones.box_to_facet(reference, *across))
    yield (
        "lanes: energy of bent cells",
        compare(
            lambda: cells.energy.norms(cells.bent, parts, roots),
            lambda: [
                values(cells.bent[some], tuple(x[some] for x in parts))
                for some in batches(count, 8, quiet=True)
            ],
            repeats=2,
        ),
    )

    model = model_of(cases.hexahedra_q1(6))
    field, rule = RANDOM.random((model.mesh.num_owned, 27, 3)), model.stiffness_rule(2)

    def energies_by_numpy():
        local, weights = reference.rule(rule)
        for some in batches(len(field), 64, quiet=True):
            points = Points(model.mesh, some, local[None])
            strains = energy.strains_at(model, points, field[some], 2)
            stresses = energy.stresses_from(model, points, strains)
            np.einsum("cqs,cqs,cq->c", strains, stresses, points.metric[1] * weights)

    yield (
        "lanes: strain energies",
        compare(lambda: energy.strain_energies(model, field, 2), energies_by_numpy),
    )


def by_mumps(pattern, blocks, load, held):
    """Do `solve_by_blocks` with MUMPS."""
    a = scipy.sparse.bsr_array((np.moveaxis(blocks, 2, 0), pattern.indices, pattern.indptr)).tocsr()
    rows = np.repeat(np.arange(held.size), np.diff(a.indptr))
    a.data[(held.take(rows) | held.take(a.indices)) & (rows != a.indices)] = 0
    csr = a.indptr.astype(PETSc.IntType), a.indices.astype(PETSc.IntType), a.data
    matrix = PETSc.Mat().createAIJ(a.shape, len(blocks), csr=csr, comm=PETSc.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp = petsc.cholesky(matrix)
    return petsc.apply_to_array(ksp.getPC().apply, matrix.createVecs(), load * ~held)


def papers_estimators():
    """Time the local solvers of the paper's estimators, within whole estimates on tetrahedra."""
    arguments = solved(cases.Case(cases.bracket_p2(5).msh, 1, cases.elastic()))
    eet = cre.EET(*arguments).estimate
    yield "whole EET: cells in lanes", switched_off(eet, cell_problems, "_MOST_DOFS_IN_LANES", 0)
    by_ufl = cre.EET(*solved(cases.box_p1(3)), backend="ufl").estimate
    yield (
        "whole EET by UFL: block Cholesky",
        switched_off(by_ufl, patch_solver, "solve_by_blocks", by_mumps),
    )


def main():
    groups = choleskys(), lanes(), small_arrays(), hexahedra(), papers_estimators()
    print(json.dumps({name: times for group in groups for name, times in group}))


if __name__ == "__main__":
    main()
