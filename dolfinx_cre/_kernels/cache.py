"""Where compiled kernels are kept, under names that change with any of the package's source.

Numba checks only a kernel's own file, so after an upgrade it would load the old routines and
constants that were compiled into it. Its index is also written before the code that it points to,
so that ranks which compile together can read each other's stale files. Here there is no index.
"""

import functools
import hashlib
import os
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[1]
_TOOLS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _package_key() -> str:
    """Digest all sources. Contributors pin the key, so that only edited files compile again."""
    if pinned := os.environ.get("DOLFINX_CRE_CACHE_KEY"):
        return pinned
    sources = sorted(_PACKAGE.rglob("[!.]*.py"))  # editors hide their lock files
    return _digest(*(hashlib.sha256(path.read_bytes()).digest() for path in sources))


class KernelFiles:
    """One kernel's files, in place of Numba's `IndexDataCacheFile`.

    A name has two digests. The first is of the sources, and a file with another is stale. The
    second is of the tools' versions and of Numba's `key`, which holds the argument types and the
    processor. A file that differs only there may serve another environment, and is kept.
    """

    def __init__(self, function: Any, folder: str) -> None:
        source = Path(function.__code__.co_filename)
        self._module, self._name = source.stem, f"{source.stem}.{function.__name__}"
        self._stamp = _digest(_package_key(), source.read_bytes())
        # An image that was compiled ahead may now be read-only, so that Numba writes elsewhere.
        self._folder, self._beside_source = Path(folder), source.parent / "__pycache__"

    def _file_name(self, key: object) -> str:
        return f"{self._name}.{self._stamp}.{_digest(_TOOLS, key)}.nbc"

    def load(self, key: object) -> Any:
        """Give the compiled kernel, or None if no file holds it."""
        for folder in (self._folder, self._beside_source):
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                return pickle.loads((folder / self._file_name(key)).read_bytes())
        return None

    def save(self, key: object, compiled: Any) -> None:
        """Replace the files of other sources. A full disk costs only the next run's time."""
        partial = self._folder / f"{self._name}.{self._stamp}.{uuid.uuid4().hex}.tmp"
        with suppress(OSError):
            for path in self._folder.glob(f"{self._module}.*"):
                if path.suffix in (".nbc", ".tmp") and self._stamp not in path.name:
                    path.unlink(missing_ok=True)
            partial.write_bytes(dumps(compiled))
            partial.replace(self._folder / self._file_name(key))
