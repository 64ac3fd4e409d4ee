"""Results as plain data. Users store it, so docs/reports.md defines the format."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from .._runtime.version import __version__

# Raise the format's number only when a key goes or changes its meaning.
FORMAT = 1


def public_fields(instance: Any) -> dict[str, Any]:
    """Give a dataclass's public fields, less the Functions, of which each rank has only a part."""
    values = {x.name: getattr(instance, x.name) for x in dataclasses.fields(instance)}
    return {
        name: value
        for name, value in values.items()
        if not name.startswith("_") and not isinstance(value, dolfinx.fem.Function)
    }


def _plain(value: Any) -> Any:
    """Copy a value into what strict JSON can hold, with None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if dataclasses.is_dataclass(value):
        return _plain(public_fields(value))
    return value


def versions() -> dict[str, str]:
    """Give the versions of the software that the figures depend on."""
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    return {"dolfinx_cre": __version__, "dolfinx": dolfinx.__version__, "petsc": petsc}


def record(kind: str, members: Mapping[str, Any], msh: dolfinx.mesh.Mesh) -> dict[str, Any]:
    """Build what `to_dict` returns: the members, with the format, mesh size and versions."""
    topology = msh.topology
    size = {
        "cell_type": topology.cell_name(),
        "cells": topology.index_map(topology.dim).size_global,
        "vertices": topology.index_map(0).size_global,
    }
    return _plain({"format": FORMAT, "kind": kind, **members, "mesh": size, "versions": versions()})
