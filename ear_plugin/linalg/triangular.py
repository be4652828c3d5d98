"""Cholesky factors and their inverses, by calls that let other threads run meanwhile.

SciPy's Python wrappers of LAPACK hold the interpreter's lock. The same routines in its Cython interface can
be called through ctypes, which releases it.
"""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Callable

import numpy as np
from scipy.linalg import cython_blas, cython_lapack, lapack

from ..arrays import Array

_LEAST_FOR_THREADS = 100
"""Rows. A smaller matrix is done with before another thread could wake."""


@cache
def _routine(name: str) -> Callable[..., None] | None:
    """None unless it is there, and takes plain C integers."""
    capsule = {**getattr(cython_blas, "__pyx_capi__", {}), **getattr(cython_lapack, "__pyx_capi__", {})}.get(
        name
    )
    if capsule is None:
        return None
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature = name_of(capsule)
    if b", int *" not in signature:
        return None
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * signature.count(b"*"))(address_of(capsule, signature))


def _pointer(number: int) -> object:
    return ctypes.byref(ctypes.c_int(number))


def _in_place(routine: Callable[..., None], flags: list[bytes], matrix: Array) -> int:
    """Call a routine on one square matrix in Fortran's order, and return its status."""
    size, status = _pointer(len(matrix)), ctypes.c_int()
    routine(*flags, size, matrix.ctypes.data, size, ctypes.byref(status))
    return status.value


def cholesky(matrix: Array, *, overwrite: bool = False) -> Array:
    """The lower factor, read from the upper triangle of a C-ordered matrix."""
    routine = _routine("dpotrf") if len(matrix) >= _LEAST_FOR_THREADS else None
    if routine is None:
        factor, status = lapack.dpotrf(matrix.T, lower=True, overwrite_a=overwrite)
    else:
        factor = (
            np.require(matrix, float, ["C", "W"]).T if overwrite else np.array(matrix, float, order="C").T
        )
        status = _in_place(routine, [b"L"], factor)
        np.copyto(factor.T, 0.0, where=np.tri(len(factor), k=-1, dtype=bool))
    if status:
        raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
    return factor


def solve_lower(factor: Array, right: Array, *, transposed: bool = False) -> Array:
    return lapack.dtrtrs(factor, right, lower=True, trans=int(transposed))[0]


def invert_lower(factor: Array) -> Array:
    routine = _routine("dtrtri") if len(factor) >= _LEAST_FOR_THREADS else None
    if routine is None:
        return lapack.dtrtri(factor, lower=True)[0]
    inverse = np.array(factor, float, order="F")
    _in_place(routine, [b"L", b"N"], inverse)
    return inverse


def times_each_row(lower: Array, rows: Array) -> Array:
    """``rows @ lower.T`` in the precision of ``lower``, for half the work. It may overwrite the rows."""
    name, number = ("strmm", ctypes.c_float) if lower.dtype == np.float32 else ("dtrmm", ctypes.c_double)
    routine = _routine(name) if len(lower) >= _LEAST_FOR_THREADS and len(rows) else None
    if routine is None or lower.shape != rows.shape[1:] * 2:
        return rows @ lower.T
    lower, rows = np.require(lower, number, ["F"]), np.require(rows, number, ["C", "W"])
    size, count, one = _pointer(len(lower)), _pointer(len(rows)), ctypes.byref(number(1))
    routine(b"L", b"L", b"N", b"N", size, count, one, lower.ctypes.data, size, rows.ctypes.data, size)
    return rows
