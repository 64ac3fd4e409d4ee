"""Spaces and meshes that results share, because MPI has only some thousand communicators.

Each new space, vector and mesh takes a few, so a loop that kept its results would run out.
"""

import hashlib
import weakref
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from .. import _compat

_factories: weakref.WeakKeyDictionary[mesh.Mesh, dict[tuple, Callable]]
_factories = weakref.WeakKeyDictionary()
_derived: weakref.WeakKeyDictionary[mesh.Mesh, tuple[weakref.ref, bytes, bytes]]
_derived = weakref.WeakKeyDictionary()


def discontinuous_function(
    msh: mesh.Mesh, degree: int, shape: tuple[int, ...], name: str
) -> fem.Function:
    """Make a zero DG Function, in a space that lasts as long as the mesh. Collective."""
    factories = _factories.setdefault(msh, {})
    if (degree, shape) not in factories:
        space = fem.functionspace(msh, ("DG", degree, shape) if shape else ("DG", degree))
        factories[degree, shape] = _compat.function_factory(space)
    function = factories[degree, shape](msh)
    function.name = name
    return function


def derived_mesh(
    parent: mesh.Mesh, cells: np.ndarray, element: object, points: np.ndarray
) -> mesh.Mesh:
    """Make a mesh whose cells stay on their ranks, or reuse an equal last one. Collective."""
    digest = _digest(cells, points)
    last = _derived.get(parent)
    known = last[0]() if last else None
    # The user may have moved either mesh's points, or dropped the results on some ranks only.
    is_same = last and known is not None and last[1:] == (digest, _digest(known.geometry.x))
    if parent.comm.allreduce(bool(is_same), MPI.LAND):
        return known
    msh = _compat.create_mesh_in_place(parent.comm, cells, element, points)
    _derived[parent] = weakref.ref(msh), digest, _digest(msh.geometry.x)
    return msh


def _digest(*arrays: np.ndarray) -> bytes:
    return b"".join(hashlib.sha256(np.ascontiguousarray(array)).digest() for array in arrays)
