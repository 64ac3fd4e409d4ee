"""SciPy's BLAS and LAPACK, callable from kernels that are cached on disk.

A matrix is a flat array in Fortran order, of which only the lower triangle is used. `sizes` is
an int32 scratch array of length 4, because Fortran takes its integers by address.
"""

import importlib
from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from .jit import routine


def require_32_bit_integers(name: str, declaration: str) -> None:
    """Refuse a routine unless its C declaration has only characters, doubles and `int`s."""
    arguments = declaration[declaration.index("(") + 1 : declaration.rindex(")")].split(", ")
    known = ("char *", "int *", "int32_t *", "double *")
    if others := [x for x in arguments if x not in known and not x.endswith("_d *")]:
        raise ImportError(
            f"dolfinx_cre calls SciPy's LAPACK with 32-bit integers, but this SciPy's {name} takes "
            f"{others[0]}. Install a SciPy that was built without ILP64, as the usual ones are."
        )


def _bind(library: str, name: str, arguments: int) -> Any:
    module = importlib.import_module(f"scipy.linalg.cython_{library}")
    # Cython names each exported function's capsule after its declaration.
    require_32_bit_integers(name, repr(module.__pyx_capi__[name]))
    # A named symbol is looked up when cached code is loaded; a raw address would go stale.
    symbol = f"dolfinx_cre_{name}"
    address = get_cython_function_address(module.__name__, name)
    llvmlite.binding.add_symbol(symbol, address)
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


_dpotrf = _bind("lapack", "dpotrf", 5)
_dtrsm = _bind("blas", "dtrsm", 11)
_dsyrk = _bind("blas", "dsyrk", 10)
_L, _R, _T, _N = (np.array([ord(letter)], dtype=np.uint8) for letter in "LRTN")
_ONE, _MINUS_ONE = np.array([1.0]), np.array([-1.0])


@routine
def eliminate(matrix: np.ndarray, n: int, count: int, sizes: np.ndarray) -> bool:
    """Factorise the first `count` columns, leaving the Schur complement in the rest.

    Returns:
        Whether the eliminated block was positive definite.
    """
    sizes[0], sizes[1], sizes[2], sizes[3] = count, n, n - count, 0
    pivots, stride, rest = sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes
    _dpotrf(_L.ctypes, pivots, matrix.ctypes, stride, sizes[3:].ctypes)
    if count < n:
        panel, corner = matrix[count:].ctypes, matrix[count * n + count :].ctypes
        lower, plain, one = _L.ctypes, _N.ctypes, _ONE.ctypes
        _dtrsm(
            _R.ctypes, lower, _T.ctypes, plain, rest, pivots, one,
            matrix.ctypes, stride, panel, stride,
        )  # fmt: skip
        _dsyrk(lower, plain, rest, pivots, _MINUS_ONE.ctypes, panel, stride, one, corner, stride)
    return sizes[3] == 0


@routine
def substitute(factor: np.ndarray, n: int, x: np.ndarray) -> None:
    """Solve L Lᵀ x = x in place, with the factor that `eliminate` left."""
    for j in range(n):
        column = factor[j * n + j + 1 : (j + 1) * n]
        below = x[j + 1 : n]
        value = x[j] / factor[j * n + j]
        x[j] = value
        for i in range(len(column)):
            below[i] -= column[i] * value
    for j in range(n - 1, -1, -1):
        column = factor[j * n + j + 1 : (j + 1) * n]
        below = x[j + 1 : n]
        value = x[j]
        for i in range(len(column)):
            value -= column[i] * below[i]
        x[j] = value / factor[j * n + j]
