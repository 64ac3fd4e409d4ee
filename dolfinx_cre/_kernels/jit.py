"""The Numba decorators that every compiled loop uses."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numba
from numba.core import event

from .._runtime import say
from .cache import KernelFiles

# NaN and infinity must survive, so that the checks downstream can see them.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}


class _CompileNotice(event.Listener):
    """Explains the first call's long pause, once."""

    is_due = MPI.COMM_WORLD.rank == 0

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if self.is_due and module.startswith("dolfinx_cre."):
            self.is_due = False
            say(
                "compiling its loops, which takes about half a minute; later runs load them from a "
                "cache. `python -m dolfinx_cre compile` does all of this ahead."
            )

    def on_end(self, _: event.Event) -> None:
        pass


compile_notice = _CompileNotice()
event.register("numba:compile", compile_notice)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop on first use, and cache it on disk if any cache folder can be written."""
    with suppress(RuntimeError, AttributeError):
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
        # Should Numba's private names change, no cache is better than one that goes stale.
        if hasattr(compiled._cache, "_cache_file"):
            compiled._cache._cache_file = KernelFiles(function, compiled._cache.cache_path)
            return compiled
    return numba.njit(**_OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call. It is cached as part of them."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a routine that is copied into its callers, to keep lanes in registers."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(
        function
    )
