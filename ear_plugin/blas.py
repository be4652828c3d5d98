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

# Wheels give OpenBLAS's functions a prefix or a suffix.
_FUNCTIONS = [
    (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
    for prefix in ("", "scipy_")
    for suffix in ("", "64_")
] + [("MKL_Get_Max_Threads", "MKL_Set_Num_Threads")]
_LINKED_MODULES = ("numpy.linalg._umath_linalg", "scipy.linalg._flapack")


class Control(NamedTuple):
    """Of the number of threads in one library."""

    read: Callable[[], int]
    write: Callable[[int], object]


def _files() -> Iterator[Path]:
    """Linux and macOS find a function through the module that links to it. Windows needs the library."""
    for name in _LINKED_MODULES:
        with suppress(ImportError):
            module = Path(import_module(name).__file__ or "")
            yield module
            if sys.platform == "win32":
                package = module.parent.parent
                for folder in (package / ".libs", package.with_suffix(".libs")):
                    yield from folder.glob("*openblas*.dll")


@cache
def controls() -> list[Control]:
    """NumPy and SciPy may each bring a library.

    One that offers no control, such as Apple's, is left alone.
    """
    found = {}
    for file in _files():
        for names in _FUNCTIONS:
            with suppress(OSError, AttributeError):
                library = ctypes.CDLL(str(file))
                read, write = (getattr(library, name) for name in names)
                found[ctypes.cast(read, ctypes.c_void_p).value] = Control(read, write)
    return list(found.values())


class _Holders:
    """The setting belongs to the whole process, so the first to come saves it and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._count = threading.Lock(), 0
        self._saved: list[tuple[Control, int]] = []

    def enter(self) -> None:
        with self._lock:
            if not self._count:
                self._saved = [(control, control.read()) for control in controls()]
                for control, _ in self._saved:
                    control.write(1)
            self._count += 1

    def leave(self) -> None:
        with self._lock:
            self._count -= 1
            if not self._count:
                for control, threads in self._saved:
                    control.write(threads)


_HOLDERS = _Holders()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For a ``with`` block, or as a decorator."""
    _HOLDERS.enter()
    try:
        yield
    finally:
        _HOLDERS.leave()
