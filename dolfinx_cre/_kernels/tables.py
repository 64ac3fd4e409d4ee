"""Tables of reference elements that take seconds to compute, kept on disk beside the kernels."""

import functools
import hashlib
import time
from collections.abc import Callable
from pathlib import Path

import basix
import numpy as np

from .cache import KernelFiles
from .jit import kernel

# A table that is computed faster than this is not worth a file.
_LEAST_SECONDS = 0.2


def reference_table() -> None:
    """Do nothing. Numba finds a folder for this function, and the tables' files take its name."""


@functools.cache
def _files() -> KernelFiles | None:
    files = getattr(getattr(kernel(reference_table), "_cache", None), "_cache_file", None)
    return files if isinstance(files, KernelFiles) else None


def stored(key: tuple, compute: Callable[[], tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    """Load the arrays that a key names, or else compute them. It needs no other rank."""
    # Contributors pin the package's digest, so the caller's source joins the key.
    digest = hashlib.sha256(Path(compute.__code__.co_filename).read_bytes()).hexdigest()
    key, files = (*key, digest, basix.__version__), _files()
    if files is not None and (found := files.load(key)) is not None:
        return found
    start = time.process_time()
    found = compute()
    if files is not None and time.process_time() - start > _LEAST_SECONDS:
        files.save(key, found)
    return found
