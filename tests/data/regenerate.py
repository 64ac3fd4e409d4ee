"""Compute values.json again with p1.py, and compare the two. The package is not used.

Each mesh has linear elements, E = 1, ν = 0.3 and no body force. The values are θ for each method
and cost function with k = 3, and these:

    error_at_least              the distance to the quartic solution on the same mesh
    EET_J1_split_stress         θ of the EET's tractions with exactly equilibrated stresses
    best_split_stress_degree_1  the least such θ over all linear tractions
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
from p1 import Case

HERE = Path(__file__).parent
NU = 0.3
# For each mesh: which components are held at points x, where it is loaded, and by which traction.
PROBLEMS = {
    "sensor": (
        lambda x: np.isclose(x[:, 1:], 0) & (x[:, :1] > 65 - 1e-9),
        lambda x: np.isclose(x[:, 1:], 20) & (x[:, :1] < 15),
        (0, -1),
    ),
    "plate": (lambda x: np.isclose(x, 0), lambda x: np.isclose(x[:, :1], 10), (1, 0, 0)),
    "lug_slivers": (
        lambda x: np.isclose(x[:, :1], 0),
        lambda x: np.isclose(x[:, :1], 8),
        (0.3, 0, -1),
    ),
}


def compute(name):
    """One mesh's entry of values.json."""
    mesh, (held, loaded, traction) = np.load(HERE / f"{name}.npz"), PROBLEMS[name]
    case = Case(
        mesh["points"],
        mesh["cells"].astype(np.int64),
        lambda x: np.broadcast_to(held(x), x.shape),
        lambda x, _: loaded(x) * np.array(traction),
        NU,
    )

    def norm(energies):
        return float(np.sqrt(energies.sum()))

    moments = {cost: case.eet(cost) for cost in ("J0", "J1", "J2", "eespt-J1", "eespt-J2")}
    theta = {cost: norm(case.element_energies(b)) for cost, b in moments.items()}
    return {
        "nu": NU,
        "cells": case.nc,
        "a(uh,uh)": float(case.energy),
        "error_at_least": float(case.distance_to_degree(4)),
        "EET": {cost: theta[cost] for cost in ("J0", "J1", "J2")},
        "EESPT": {"J0": theta["J1"], "J1": theta["eespt-J1"], "J2": theta["eespt-J2"]},
        "SPET": norm(case.spet()),
        "EET_J1_split_stress": {
            f"degree {r}": norm(case.strict_energies(moments["J1"], case.flexibility(r)))
            for r in (1, 2)
        },
        "best_split_stress_degree_1": float(case.best_bound()),
    }


def flattened(entry):
    """(label, number) pairs."""
    for key, value in entry.items():
        if isinstance(value, dict):
            yield from ((f"{key} {label}", number) for label, number in flattened(value))
        else:
            yield key, value


def tolerance(name, label):
    """The displacement problem of the lug's worst sliver keeps only three digits."""
    return 1e-3 if name == "lug_slivers" and label.startswith(("EET J", "EESPT J")) else 1e-6


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--meshes", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--write", action="store_true", help="replace the stored values")
    options = parser.parse_args()
    path, differing = HERE / "values.json", 0
    values = json.loads(path.read_text())
    for name in options.meshes:
        stored, values[name] = dict(flattened(values.get(name, {}))), compute(name)
        for label, value in flattened(values[name]):
            change = abs(value / stored.get(label, np.nan) - 1)
            agrees = change <= tolerance(name, label)
            differing += not agrees
            verdict = "agrees" if agrees else "DIFFERS"
            print(f"{name:12}{label:30}{value:16.10g}  {verdict} ({change:.0e})", flush=True)
    if options.write:
        path.write_text(json.dumps(values, indent=1) + "\n")
    elif differing:
        sys.exit(f"{differing} values differ from {path.name}.")


if __name__ == "__main__":
    main()
