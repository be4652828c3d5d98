"""What goes with a run's layers: their saved styles, the faded maps, and their place in the project."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Callable

from qgis import core

from ....ear_plugin.staging import FADED
from ..project.loading import OVERLAY_RANK, Provenance, on_arrival
from ..project.refresh import Change
from ..styling.styles import LayerStyle
from . import saved_styles
from .destinations import TEMPORARY, Destination
from .fading import write_faded
from .raster_writer import RasterWriter
from .vector_writer import Schema


@dataclass(frozen=True, eq=False)
class Written:
    """One layer. ``staged`` is where its file waits, if it has one to itself; ``source`` is what wrote it."""

    destination: Destination
    look: LayerStyle
    final: Path | None
    staged: Path | None
    source: RasterWriter | Schema


class Presentation:
    """``layers`` are by key, from the answer down. No failure here may cost the user a result."""

    def __init__(self, layers: dict[str, Written], run: Provenance, warn: Callable[[str], None]) -> None:
        self._layers, self._run, self._warn = layers, run, warn
        self._faded: dict[str, Written] = {}

    @contextmanager
    def _optional(self, one: Written) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._warn(
                f"The styles of {one.look.name} could not be saved ({error}). Its values are complete."
            )

    def stage(self) -> None:
        """Add to the files that wait to be put in place."""
        for key, one in self._layers.items():
            with self._optional(one):
                self._fade(key, one)
        for one in (*self._layers.values(), *self._faded.values()):
            if one.staged and one.final and one.destination.address != TEMPORARY:
                with self._optional(one):
                    self._save(one, one.final, one.staged)

    def _fade(self, key: str, one: Written) -> None:
        """Only for a map that is to be looked at, or that was."""
        sd, estimate = self._layers.get(f"{key}_SD"), one.source
        if not (
            sd
            and one.final
            and one.staged
            and isinstance(estimate, RasterWriter)
            and isinstance(sd.source, RasterWriter)
        ):
            return
        final, staged = (path.with_name(path.stem + FADED) for path in (one.final, one.staged))
        is_loaded = one.destination.project is not None and not one.destination.is_named
        if estimate.band_count == 1 and (is_loaded or final.exists()):
            look = write_faded(staged, estimate, sd.source, one.look, self._run.abstract)
            if look is not None:
                self._faded[key] = Written(one.destination, look, final, staged, estimate)

    def _save(self, one: Written, final: Path, staged: Path) -> None:
        others = [other.final for other in self._layers.values() if other.final]
        if isinstance(one.source, RasterWriter):
            style = saved_styles.raster_style(one.look, max(one.source.band_count, one.look.alpha_band))
            saved_styles.write_sidecar(final, staged, ".qml", style, others)
            return
        styles, metadata = saved_styles.vector_styles(one.look, one.source, self._run)
        if final.suffix.lower() == ".gpkg":
            saved_styles.write_in_geopackage(staged, one.destination.layer_name, styles, self._run)
        else:
            for suffix, text in ((".qml", next(iter(styles.values()))), (".qmd", metadata)):
                saved_styles.write_sidecar(final, staged, suffix, text, others)

    def deliver(self, context: Any, addresses: dict[str, Any]) -> list[Change]:
        """Once the files are in place. Returns those that the project may already show."""
        changes = []
        for rank, (key, one) in enumerate(self._layers.items()):
            place = one.destination
            if one.staged is None and place.path.lower().endswith(".gpkg") and not place.appends:
                with self._optional(one):
                    self._save(one, Path(place.path), Path(place.path))
            if one.final or place.path:
                look = None if place.appends else one.look
                changes.append(
                    Change(one.final or Path(place.path), None if one.final else place.layer_name, look)
                )
            position = OVERLAY_RANK if one.look.is_overlay else 2 * rank
            on_arrival(
                context,
                addresses[key],
                one.look,
                self._run,
                None if place.is_named or place.appends else position,
            )
            if key in self._faded:
                changes.append(self._deliver_faded(context, self._faded[key], 2 * rank + 1))
        return changes

    def _deliver_faded(self, context: Any, one: Written, rank: int) -> Change:
        address, project = str(one.final), one.destination.project
        if project is not None and not one.destination.is_named:
            hint = core.QgsProcessingUtils.LayerHint.Raster
            context.addLayerToLoadOnCompletion(
                address, core.QgsProcessingContext.LayerDetails(one.look.name, project, "", hint)
            )
            on_arrival(context, address, one.look, self._run, rank)
        return Change(Path(address), None, one.look)
