"""Output files are written beside their destination and moved into place only when all are complete."""

from __future__ import annotations

import os
import shutil
import tempfile
from pathlib import Path

from ...ear_plugin.errors import InputError

_STALE = (".aux.xml", ".ovr", "-wal", "-shm")


class Staging:
    def __init__(self) -> None:
        self._folders: dict[Path, Path] = {}

    def reserve(self, destination: Path) -> Path:
        """The path to write instead of ``destination``, which is refused now if it cannot be written."""
        if destination in self._folders:
            raise InputError(f"Two outputs have the path {destination}. Give each its own.")
        try:
            if destination.is_dir() or (destination.exists() and not os.access(destination, os.W_OK)):
                raise PermissionError(0, "it is a folder or a read-only file")
            self._folders[destination] = Path(tempfile.mkdtemp(prefix=".ear-", dir=destination.parent))
        except OSError as error:
            raise InputError(
                f"Cannot write to {destination}: {error.strerror}. Choose another output path."
            ) from None
        return self._folders[destination] / destination.name

    def commit(self) -> None:
        for destination, folder in list(self._folders.items()):
            written = sorted(folder.iterdir())
            try:
                for path in written:
                    path.replace(destination.parent / path.name)
            except OSError as error:
                # The work is done, so it stays where the user can find it.
                self._folders.clear()
                raise InputError(
                    f"Cannot replace {destination}: {error.strerror}. It may be open elsewhere. The results "
                    f"are kept in {folder} and the folders like it."
                ) from None
            stale = [destination.with_name(destination.name + suffix) for suffix in _STALE]
            for path in [
                *stale,
                *([destination.with_suffix(".qix")] if destination.suffix == ".shp" else []),
            ]:
                if written and folder / path.name not in written:
                    path.unlink(missing_ok=True)

    def discard(self) -> None:
        for folder in self._folders.values():
            shutil.rmtree(folder, ignore_errors=True)
