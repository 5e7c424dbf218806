"""SciPy's BLAS and LAPACK, for compiled loops. Each matrix is flat, and stored row by row.

The routines are linked by name, so machine code that calls them can be kept on disk. Their
arguments are pointers: ``sizes`` is room for four 32-bit integers.
"""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from torchwot._kernels.numba.jit import inner
from torchwot._runtime.shapes import Array

_LETTERS = np.frombuffer(b"LNTU", np.uint8)
_NUMBERS = np.array([0.0, 1.0, -1.0])


def _routine(library: str, name: str, arguments: int) -> Any:
    add_symbol(f"torchwot_{name}", get_cython_function_address(f"scipy.linalg.{library}", name))
    return types.ExternalFunction(f"torchwot_{name}", types.void(*[types.uintp] * arguments))


_potrf = _routine("cython_lapack", "dpotrf", 5)
_trsv = _routine("cython_blas", "dtrsv", 8)
_syrk = _routine("cython_blas", "dsyrk", 10)
_trsm = _routine("cython_blas", "dtrsm", 11)
_gemm = _routine("cython_blas", "dgemm", 13)


@inner
def _at(array: Array, index: int = 0) -> int:
    return array[index:].ctypes.data


@inner
def factor_panel(panel: Array, width: int, sizes: Array) -> bool:
    """Replace ``(A; B)`` by ``(L; B L⁻ᵀ)``, where ``A = L Lᵀ``. It returns whether L exists."""
    left, plain, transposed, upper = (
        _at(_LETTERS),
        _at(_LETTERS, 1),
        _at(_LETTERS, 2),
        _at(_LETTERS, 3),
    )
    sizes[0], sizes[1] = width, len(panel) // width - width
    w, below, top, one = _at(sizes), _at(sizes, 1), _at(panel), _at(_NUMBERS, 1)
    _potrf(upper, w, top, w, _at(sizes, 2))
    _trsm(left, upper, transposed, plain, w, below, one, top, w, _at(panel, width * width), w)
    return sizes[2] == 0


@inner
def times_first_rows(matrix: Array, width: int, count: int, product: Array, sizes: Array) -> None:
    """``product = matrix matrix[:count]ᵀ``."""
    plain, transposed, zero, one = (
        _at(_LETTERS, 1),
        _at(_LETTERS, 2),
        _at(_NUMBERS),
        _at(_NUMBERS, 1),
    )
    sizes[0], sizes[1], sizes[2] = width, count, len(matrix) // width
    w, k, rows, start = _at(sizes), _at(sizes, 1), _at(sizes, 2), _at(matrix)
    _gemm(transposed, plain, k, rows, w, one, start, w, start, w, zero, _at(product), k)


@inner
def subtract_gram(matrix: Array, rows: Array, width: int, sizes: Array) -> None:
    """``matrix −= rowsᵀ rows``, on and above the diagonal."""
    lower, plain, one, minus_one = (
        _at(_LETTERS),
        _at(_LETTERS, 1),
        _at(_NUMBERS, 1),
        _at(_NUMBERS, 2),
    )
    sizes[0], sizes[1] = width, len(rows) // width
    w, k = _at(sizes), _at(sizes, 1)
    _syrk(lower, plain, w, k, minus_one, _at(rows), w, one, _at(matrix), w)


@inner
def factor(matrix: Array, width: int, sizes: Array) -> bool:
    """Replace the upper triangle by R, where ``matrix = Rᵀ R``. It returns whether R exists."""
    sizes[0] = width
    _potrf(_at(_LETTERS), _at(sizes), _at(matrix), _at(sizes), _at(sizes, 1))
    return sizes[1] == 0


@inner
def solve_factored(matrix: Array, vector: Array, sizes: Array) -> None:
    """Replace the vector by ``(Rᵀ R)⁻¹ vector``."""
    lower, plain, transposed = _at(_LETTERS), _at(_LETTERS, 1), _at(_LETTERS, 2)
    sizes[0], sizes[1] = len(vector), 1
    w, stride = _at(sizes), _at(sizes, 1)
    _trsv(lower, plain, plain, w, _at(matrix), w, _at(vector), stride)
    _trsv(lower, transposed, plain, w, _at(matrix), w, _at(vector), stride)
