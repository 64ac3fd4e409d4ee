"""Digests of what a form stands for now, to tell whether it has been met before."""

import hashlib
from collections.abc import Collection, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl


def digest(comm: MPI.Comm, *parts: Any) -> bytes:
    """Digest all ranks' arrays and plain values into one, so that all decide alike. Collective."""
    hashed = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        hashed.update(repr((part.shape, part.dtype.str) if is_array else part).encode())
        hashed.update(np.ascontiguousarray(part) if is_array else b"")
    return hashlib.sha1(b"".join(comm.allgather(hashed.digest())), usedforsecurity=False).digest()


def form_contents(form: ufl.Form, solutions: Collection[Any] = ()) -> Iterator[Any]:
    """Yield a form's structure and its present values. The solutions' values are left out."""
    yield form.signature(), [domain.ufl_id() for domain in form.ufl_domains()]
    counts = [solution.count() for solution in solutions]
    for function in form.coefficients():
        is_data = function.count() not in counts and hasattr(function, "x")
        yield function.x.array if is_data else None
    for constant in form.constants():
        yield np.asarray(getattr(constant, "value", np.nan))
    for tags in (integral.subdomain_data() for integral in form.integrals()):
        if isinstance(tags, list):
            yield from (x for tag, entities in tags for x in (tag, np.asarray(entities)))
        elif tags is not None:
            yield from (tags.dim, tags.indices, tags.values)
