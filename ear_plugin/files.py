"""Questions about files whose answers differ between systems and drives."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path


def is_same_file(first: Path, second: Path) -> bool:
    """Whether two paths lead to one file, through any link and on a disk that ignores case.

    The file need not exist.
    """
    if not (first.exists() and second.exists()):
        return os.path.normcase(_resolved(first)) == os.path.normcase(_resolved(second))
    if first.stat().st_ino and second.stat().st_ino:
        return first.samefile(second)
    # WebDAV and some other network drives give every file the inode 0. They also ignore case.
    return _resolved(first).casefold() == _resolved(second).casefold()


def is_among(path: Path, others: Iterable[Path]) -> bool:
    """Whether ``path`` leads to the same file as any of the ``others``."""
    return any(is_same_file(path, other) for other in others)


def _resolved(path: Path) -> str:
    """The absolute path, with links followed where the drive allows it."""
    try:
        return str(path.resolve())
    except OSError:
        # Windows cannot follow links on some virtual drives.
        return os.path.abspath(path)


def is_locked(path: Path) -> bool:
    """Whether a file cannot be replaced because a program has it open, as happens on Windows.

    Renaming a file to its own name changes nothing, but needs the same access as replacing it.
    """
    try:
        os.rename(path, path)
    except PermissionError:
        return True
    except OSError:
        return False
    return False
