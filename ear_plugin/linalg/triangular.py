"""Cholesky factors and their inverses, by calls that let other threads run meanwhile.

SciPy's Python wrappers of LAPACK hold the interpreter's lock. The same routines in its Cython interface can
be called through ctypes, which releases it. Where that interface is not usable, the wrappers serve instead.
"""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Callable

import numpy as np
from scipy.linalg import cython_blas, cython_lapack, lapack

from ..arrays import Array

_LEAST_ROWS_FOR_THREADS = 100
"""A smaller matrix is finished before another thread could wake, so releasing the lock would gain nothing."""


@cache
def _routine(name: str) -> Callable[..., None] | None:
    """A BLAS or LAPACK routine as a C function.

    It is None if SciPy lacks it, or if its integer arguments are not C ``int``, as in a build for 64-bit
    integers.
    """
    capsules = {**getattr(cython_blas, "__pyx_capi__", {}), **getattr(cython_lapack, "__pyx_capi__", {})}
    capsule = capsules.get(name)
    if capsule is None:
        return None
    name_prototype = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    address_prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    name_of = name_prototype(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = address_prototype(("PyCapsule_GetPointer", ctypes.pythonapi))

    # Cython names a capsule by the function's C signature, in which every argument is a pointer.
    signature = name_of(capsule)
    if b", int *" not in signature:
        return None
    argument_types = [ctypes.c_void_p] * signature.count(b"*")
    return ctypes.CFUNCTYPE(None, *argument_types)(address_of(capsule, signature))


def _routine_if_large(name: str, matrix: Array) -> Callable[..., None] | None:
    return _routine(name) if len(matrix) >= _LEAST_ROWS_FOR_THREADS else None


def _int_pointer(number: int) -> object:
    return ctypes.byref(ctypes.c_int(number))


def _call_in_place(routine: Callable[..., None], flags: list[bytes], matrix: Array) -> int:
    """Call a routine on one square matrix in Fortran's order, and return its status, which is 0 if sound."""
    size = _int_pointer(len(matrix))
    status = ctypes.c_int()
    routine(*flags, size, matrix.ctypes.data, size, ctypes.byref(status))
    return status.value


def cholesky(matrix: Array, *, overwrite: bool = False) -> Array:
    """The lower triangular L with L L′ = ``matrix``, of which only the upper triangle is read.

    With ``overwrite``, the factor may use the matrix's memory. Raises ``LinAlgError`` unless the matrix is
    positive definite.
    """
    # The transpose of a C-ordered matrix is in Fortran's order, with the values in its lower triangle.
    routine = _routine_if_large("dpotrf", matrix)
    if routine is None:
        factor, status = lapack.dpotrf(matrix.T, lower=True, overwrite_a=overwrite)
    else:
        workspace = np.require(matrix, float, ["C", "W"]) if overwrite else np.array(matrix, float, order="C")
        factor = workspace.T
        status = _call_in_place(routine, [b"L"], factor)
        # LAPACK leaves the other triangle as it was.
        np.copyto(workspace, 0.0, where=np.tri(len(factor), k=-1, dtype=bool))
    if status:
        raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
    return factor


def solve_lower(factor: Array, right: Array, *, transposed: bool = False) -> Array:
    """Solve L x = ``right`` for a lower triangular ``factor`` L or, if ``transposed``, L′ x = ``right``."""
    return lapack.dtrtrs(factor, right, lower=True, trans=int(transposed))[0]


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix, as a new array."""
    routine = _routine_if_large("dtrtri", factor)
    if routine is None:
        return lapack.dtrtri(factor, lower=True)[0]
    inverse = np.array(factor, float, order="F")
    _call_in_place(routine, [b"L", b"N"], inverse)
    return inverse


def times_each_row(lower: Array, rows: Array) -> Array:
    """Multiply each of the ``rows`` by a lower triangular matrix, giving ``rows @ lower.T``.

    For a large matrix this takes half the work of a full product, is done in the precision of ``lower``, and
    may overwrite the rows.
    """
    is_single = lower.dtype == np.float32
    routine = _routine_if_large("strmm" if is_single else "dtrmm", lower)
    if routine is None or not len(rows) or lower.shape != rows.shape[1:] * 2:
        return rows @ lower.T
    float_type = ctypes.c_float if is_single else ctypes.c_double
    lower = np.require(lower, float_type, ["F"])
    rows = np.require(rows, float_type, ["C", "W"])
    size = _int_pointer(len(lower))
    row_count = _int_pointer(len(rows))
    scale = ctypes.byref(float_type(1))
    # Multiply from the Left by a Lower triangle that is Not transposed and has a Non-unit diagonal.
    flags = b"L", b"L", b"N", b"N"
    routine(*flags, size, row_count, scale, lower.ctypes.data, size, rows.ctypes.data, size)
    return rows
