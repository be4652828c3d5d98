"""Holds BLAS to one thread while the plugin computes, as it spreads its own work over the cores.

BLAS's threads gain little on small matrices, and they spin, so a fit crawls once another program takes a
core. They also change the order of sums, and with it the seeded results.
"""

from __future__ import annotations

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Callable, NamedTuple

_FUNCTIONS = [
    (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
    for prefix in ("", "scipy_")
    for suffix in ("", "64_")
] + [("MKL_Get_Max_Threads", "MKL_Set_Num_Threads")]
"""The names of the functions that read and set the number of threads. Wheels add a prefix or a suffix."""
_LINKED_MODULES = ("numpy.linalg._umath_linalg", "scipy.linalg._flapack")
"""The extension modules of NumPy and SciPy that link to BLAS."""


class ThreadControl(NamedTuple):
    """The functions that read and set the number of threads of one BLAS library."""

    read: Callable[[], int]
    write: Callable[[int], object]


def _library_files() -> Iterator[Path]:
    """Yield the shared libraries in which to look for BLAS's functions.

    Linux and macOS find a function through the module that links to it. Windows needs the library itself.
    """
    for name in _LINKED_MODULES:
        with suppress(ImportError):
            module = Path(import_module(name).__file__ or "")
            yield module
            if sys.platform == "win32":
                package = module.parent.parent
                for folder in (package / ".libs", package.with_suffix(".libs")):
                    yield from folder.glob("*openblas*.dll")


@cache
def controls() -> list[ThreadControl]:
    """Find the control of each BLAS library in use. NumPy and SciPy may each bring their own.

    A library that offers no control, such as Apple's, is left alone.
    """
    # Several files may lead to the same library, which the address of its function identifies.
    by_address = {}
    for file in _library_files():
        for read_name, write_name in _FUNCTIONS:
            with suppress(OSError, AttributeError):
                library = ctypes.CDLL(str(file))
                read = getattr(library, read_name)
                write = getattr(library, write_name)
                address = ctypes.cast(read, ctypes.c_void_p).value
                by_address[address] = ThreadControl(read, write)
    return list(by_address.values())


class _SharedThreadLimit:
    """A limit of one BLAS thread, which lasts as long as any computation needs it.

    The number of threads belongs to the whole process. So the first computation to enter saves it, and the
    last one to leave restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._computations = 0
        self._saved: list[tuple[ThreadControl, int]] = []

    def enter(self) -> None:
        with self._lock:
            if self._computations == 0:
                self._saved = [(control, control.read()) for control in controls()]
                for control, _ in self._saved:
                    control.write(1)
            self._computations += 1

    def leave(self) -> None:
        with self._lock:
            self._computations -= 1
            if self._computations == 0:
                for control, threads in self._saved:
                    control.write(threads)


_THREAD_LIMIT = _SharedThreadLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread within a ``with`` block, or during each call of a decorated function."""
    _THREAD_LIMIT.enter()
    try:
        yield
    finally:
        _THREAD_LIMIT.leave()
