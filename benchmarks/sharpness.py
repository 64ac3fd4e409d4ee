"""Both bounds of `cre.estimate` over the error, on the tests' problems, printed as JSON."""

import json
import sys

import cases

sys.path.insert(0, str(cases.ROOT / "tests" / "helpers"))

import panel
import problems

import dolfinx_cre as cre

PARTS = {"sensor": "weight sensor", "plate": "plate with a hole", "lug_slivers": "lug with slivers"}


def against_quartic(case):
    return case, cre.reference_error(*case, extra_degree=3).error


def each_case():
    for name, values in problems.VALUES.items():
        yield f"degree 1, {PARTS[name]}", problems.reference_case(name), values["error_at_least"]
    yield "degree 1, lug in bending", *against_quartic(problems.lug_in_bending())
    for name in ("sensor", "plate"):
        yield (
            f"degree 1, {PARTS[name]}, ν = 0.49",
            *against_quartic(problems.reference_case(name, nu=0.49)),
        )
    yield "degree 1, lug in bending, ν = 0.49", *against_quartic(problems.lug_in_bending(0.49))
    if problems.SHARED_MESHES.exists():
        yield "degree 1, CalculiX part with bad cells", problems.shared_part("ccx_part_h11"), 3.5811
    case = panel.solve_panel(*panel.create_panel(8))
    yield "degree 1, singular L-shaped panel", case, panel.true_error(case[0], case[2])
    for cell_type, n in (
        ("triangle", 8),
        ("tetrahedron", 4),
        ("quadrilateral", 8),
        ("hexahedron", 3),
    ):
        msh = problems.box(cell_type, n, jitter=0.15)
        for degree in (2, 3) if cell_type in ("triangle", "tetrahedron") else (1, 2):
            space, exact = problems.vector_space(msh, degree), problems.smooth_field(msh)
            name = f"degree {degree}, smooth solution, {cell_type} cells"
            yield name, *problems.manufactured(space, problems.hooke(msh), exact)


if __name__ == "__main__":
    ratios = {}
    for name, case, error in each_case():
        result = cre.estimate(*case)
        ratios[name] = result.error / error, result.lower_bound / error
    print(json.dumps(ratios))
