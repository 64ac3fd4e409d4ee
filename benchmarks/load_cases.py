"""Time further load cases and combinations of one model against separate calls, as JSON."""

import argparse
import json
import time

import cases
import numpy as np
import ufl
from dolfinx import fem
from everyday import DIRECT
from everyday_cases import cantilever_p2, curved_lug_p2
from problems import linear_problem

import dolfinx_cre as cre

COMBINATIONS = 1000


def plate(is_small):
    return cases.create_problem("plate", *cases.create_mesh("plate", 0.15 if is_small else 1.02))


def everyday(create):
    def problem(is_small):
        case = create(3) if is_small else create()
        return case.problem(case.degree)

    return problem


# By name: what gives (a, L, bcs), and a point of high stress.
PROBLEMS = {
    "Plate, P1": (plate, (0.0, 2.6, 0.25)),
    "Curved lug, P2": (everyday(curved_lug_p2), (2.1, 1.15, 0.6)),
    "Cantilever, P2 triangles": (everyday(cantilever_p2), (0.5, 0.9)),
}


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def measure(create, point, is_small):
    """Each figure is for the user's lines after the solve: `load_case` counts as well."""
    a, L, bcs = create(is_small)
    v = L.arguments()[0]
    msh, dim = v.ufl_function_space().mesh, len(v)
    loads = [L, *(ufl.dot(fem.Constant(msh, force), v) * ufl.dx for force in np.eye(dim)[:2])]
    solved = [(load, linear_problem(a, load, bcs, DIRECT).solve()) for load in loads]
    outputs = {
        "estimate": None,
        "mean displacement": v[dim - 1] * ufl.dx,
        "stress component": cre.outputs.stress(point, component=(0, 0)),
        "von Mises": cre.outputs.stress(point, out_of_plane=0.3 if dim == 2 else None),
    }
    found = {}
    for name, output in outputs.items():

        def bound(case, output=output):
            return case.estimate() if output is None else case.bound_output(output)

        def bound_separately(load, uh, output=output):
            given = a, load, uh, bcs
            return cre.estimate(*given) if output is None else cre.bound_output(output, *given)

        def add_case(load, uh):
            own.append(model.load_case(load, uh))  # noqa: B023
            return bound(own[-1])  # noqa: B023

        separate = np.array([seconds(lambda x=x: bound_separately(*x)) for x in solved[1:]])
        model, own = cre.Model(a, bcs), []
        further = np.array([seconds(lambda x=x: add_case(*x)) for x in solved])[1:]
        factors = np.random.default_rng(0).normal(size=(3 if output is None else COMBINATIONS, 3))
        combinations = [sum(k * case for k, case in zip(row, own, strict=True)) for row in factors]
        first, *others = (seconds(lambda case=case: bound(case)) for case in combinations)
        found[name] = {
            "separate": separate.mean(),
            "further": (further / separate).tolist(),
            "first combination": first / separate.mean(),
            "combination": np.mean(others) / separate.mean(),
        }
    return found | {"cells": msh.topology.index_map(dim).size_global}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", choices=PROBLEMS, help="without one, list the names")
    name = parser.parse_args().name
    if name is None:
        return print(json.dumps(list(PROBLEMS)))
    measure(*PROBLEMS[name], is_small=True)  # loads all compiled code
    print(json.dumps(measure(*PROBLEMS[name], is_small=False)))


if __name__ == "__main__":
    main()
