"""Output files are written beside their destinations, and then put in place all together or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .errors import InputError
from .files import is_among, is_locked

# What follows a file's whole name: statistics, overviews, masks, attribute tables and SQLite's journals.
_AFTER_NAME = (
    *(part + end for part in ("", ".ovr", ".msk") for end in (".aux.xml", ".aux")),
    *(".ovr", ".msk", ".msk.ovr", ".vat.dbf", ".vat.cpg", "-wal", "-shm", "-journal"),
)
_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".qpj", ".cpg", ".qix", ".sbn", ".sbx", ".idm", ".ind")
FADED = ".faded.tif"
_BESIDE_RASTERS = (".tfw", ".tifw", ".tiffw", FADED)
"""World files, and the copy that fades where the map is unsure."""
# What replaces its extension. Styles and metadata are the user's own work, and stay.
_AFTER_STEM = {
    ".shp": _SHAPEFILE,
    ".tif": _BESIDE_RASTERS,
    ".tiff": _BESIDE_RASTERS,
    ".csv": (".csvt",),
    ".gml": (".gfs", ".xsd"),
    ".tab": (".dat", ".map", ".id", ".ind"),
}


def companions(path: Path) -> list[Path]:
    """The files that exist beside ``path`` and describe its contents, so that they go stale with it."""
    possible_names = [(path.name, ending) for ending in _AFTER_NAME]
    possible_names += [(path.stem, ending) for ending in _AFTER_STEM.get(path.suffix.lower(), ())]
    existing: list[Path] = []
    for stem, ending in possible_names:
        for spelling in (ending, ending.upper()):
            candidate = path.with_name(stem + spelling)
            if candidate.is_file() and not is_among(candidate, [path, *existing]):
                existing.append(candidate)
    return existing


@dataclass(frozen=True)
class _Swap:
    """Puts ``new`` in the place of ``target`` or, if there is no ``new``, removes ``target``."""

    new: Path | None
    target: Path
    backup: Path

    def apply(self) -> None:
        """Back the target up, and then replace it with the new file, or remove it if there is none."""
        if is_locked(self.target):
            # A backup that was linked to a locked file could not be removed again.
            raise PermissionError(0, "it is in use")
        if self.target.exists():
            try:
                # With a second link as the backup, the target is never absent.
                os.link(self.target, self.backup)
            except OSError:
                self.target.replace(self.backup)
        if self.new is None:
            self.target.unlink(missing_ok=True)
        else:
            self.new.replace(self.target)

    def undo(self) -> None:
        """Safe at whatever point ``apply`` stopped."""
        if self.new is not None and not self.new.exists():
            self.target.replace(self.new)
        if self.backup.exists() and not self.target.exists():
            self.backup.replace(self.target)
        with suppress(OSError):
            self.backup.unlink(missing_ok=True)


class Staging:
    """The output files of one run, which are written to hidden folders until the run has succeeded.

    ``inputs`` are the files that the run reads, which no output may replace.
    """

    def __init__(self, inputs: Iterable[Path] = ()) -> None:
        self._inputs = list(inputs)
        self._folders: dict[Path, Path] = {}

    def reserve(self, destination: Path) -> Path:
        """The path to write instead of ``destination``, which is refused now if it cannot be written."""
        destination = destination.absolute()
        if is_among(destination, self._folders):
            raise InputError(f"Two outputs have the path {destination}. Give each its own.")
        # Not mkdtemp: from Python 3.12.4 its folder is private on Windows, and so would the outputs be.
        folder = destination.parent / f".ear-{uuid.uuid4().hex[:8]}"
        try:
            if any(is_among(path, self._inputs) for path in (destination, *companions(destination))):
                raise InputError(
                    f"The output {destination} is also an input, or part of one, which would be lost. Never "
                    "give an output the path of an input."
                )
            if destination.is_dir() or (destination.exists() and not os.access(destination, os.W_OK)):
                raise PermissionError(0, "it is a folder or a read-only file")
            folder.mkdir()
        except OSError as error:
            raise InputError(
                f"Cannot write to {destination}: {error.strerror}. Choose another output path."
            ) from None
        self._folders[destination] = folder
        return folder / destination.name

    def locked_files(self) -> list[Path]:
        """The existing files that are to be replaced, but that some program holds open."""
        old = [path for target in self._folders for path in (target, *companions(target))]
        return [path for path in old if is_locked(path)]

    def check_unlocked(self) -> None:
        """Refuse to begin work that could not be delivered."""
        locked = self.locked_files()
        if locked:
            raise InputError(
                f"{locked[0]} is open in another program, or is being edited in QGIS, so it cannot be "
                "replaced. Close it, or choose another output path."
            )

    def _swaps(self) -> Iterator[_Swap]:
        """Yield the steps that remove each output's stale files, and put its new ones in place."""
        for destination, folder in self._folders.items():
            written = {destination.with_name(path.name): path for path in sorted(folder.iterdir())}
            if written:
                stale = [old for old in (*companions(destination), destination) if not is_among(old, written)]
                for target in (*stale, *written):
                    yield _Swap(written.get(target), target, folder / f"previous {target.name}")

    @contextmanager
    def committed(self) -> Iterator[None]:
        """Put the new files in place. If that or the block fails, the old files are put back.

        The work is then done but not delivered, so the new files stay where the message says.
        """
        swaps = list(self._swaps())
        begun = []
        try:
            for swap in swaps:
                begun.append(swap)
                try:
                    swap.apply()
                except OSError as error:
                    raise InputError(
                        f"Cannot replace {swap.target}: {error.strerror}. If it is open, in QGIS or "
                        "elsewhere, close it or choose another path."
                    ) from None
            yield
        except BaseException as error:
            kept = dict.fromkeys(swap.backup.parent for swap in swaps)
            self._folders = {path: folder for path, folder in self._folders.items() if folder not in kept}
            for swap in reversed(begun):
                swap.undo()
            if kept and isinstance(error, InputError):
                raise InputError(
                    f"{error} No file was replaced. The new ones are kept in {', '.join(map(str, kept))}."
                ) from None
            raise

    def discard(self) -> None:
        """Remove the hidden folders, with whatever is left in them."""
        for folder in self._folders.values():
            shutil.rmtree(folder, ignore_errors=True)
