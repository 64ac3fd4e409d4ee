"""What bending costs, printed as JSON: python benchmarks/bent.py costs, or sharpness."""

import json
import sys
import time

import cases
import numpy as np

sys.path.insert(0, str(cases.ROOT / "tests" / "helpers"))

import problems

import dolfinx_cre as cre


def grid(cell_type, n, order, move):
    points, cells = problems.box_arrays(cell_type, n, order)
    return problems.mesh_from(move(points), cells, cell_type, degree=order)


def ring(x):
    """A quarter of a thick tube, which widens along its axis."""
    radius, angle = (1 + x[:, 0]) * (1 + 0.2 * x[:, 2:].sum(axis=1)), np.pi / 2 * x[:, 1]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), x[:, 2:]]) / 2


def wobbly(n):
    """Move the nodes by a wave whose length is a few cells."""
    return lambda x: x + 0.1 / n * np.sin(2.1 * n * np.roll(x, 1, 1) + 1.3 * n * x) * (x % 1 > 0)


def seconds(msh, degree):
    """The least of a few runs without zones, which would depend on the singularities."""
    case, times = problems.sagging(msh, degree=degree), []
    for _ in range(3):
        start = time.perf_counter()
        cre.estimate(*case, bracket=np.inf)
        times.append(time.perf_counter() - start)
    return min(times)


def costs():
    for cell_type, n, order, degree in (
        ("hexahedron", 13, 1, 1),
        ("hexahedron", 7, 1, 2),
        ("tetrahedron", 7, 2, 2),
    ):
        straight, bent = (
            seconds(grid(cell_type, n, order, x), degree) for x in (np.array, wobbly(n))
        )
        yield (
            f"degree {degree}, {'curved' if order > 1 else 'distorted'} {cell_type} cells",
            bent / straight,
        )


def sharpness():
    for cell_type, order, degree in (
        ("triangle", 2, 2),
        ("quadrilateral", 1, 1),
        ("quadrilateral", 2, 2),
        ("tetrahedron", 2, 1),
        ("tetrahedron", 2, 2),
        ("hexahedron", 1, 1),
        ("hexahedron", 1, 2),
        ("hexahedron", 2, 2),
    ):
        ratios = []
        for move in (ring, wobbly(2)):
            msh = grid(cell_type, 2, order, move)
            space, exact = problems.vector_space(msh, degree), problems.smooth_field(msh)
            case, error = problems.manufactured(space, problems.hooke(msh), exact)
            ratios.append(cre.estimate(*case).error / error)
        yield f"degree {degree}, {cell_type} cells of order {order}", ratios


if __name__ == "__main__":
    print(json.dumps(dict({"costs": costs, "sharpness": sharpness}[sys.argv[1]]())))
