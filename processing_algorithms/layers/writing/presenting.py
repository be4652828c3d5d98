"""What goes with a run's layers: their saved styles, the faded maps, and their place in the project."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Callable, NamedTuple

from qgis import core

from ....ear_plugin.staging import FADED
from ..project.loading import OVERLAY_RANK, Provenance, style_when_loaded
from ..project.refresh import FileChange
from ..styling.styles import LayerStyle
from . import saved_styles
from .destinations import TEMPORARY, Destination
from .fading import write_faded
from .raster_writer import RasterWriter
from .vector_writer import Schema


class OutputFile(NamedTuple):
    """Where a file will end up, and the temporary path at which it is written until the run succeeds."""

    final: Path
    staged: Path


@dataclass(frozen=True, eq=False)
class OutputLayer:
    """One layer that a run has produced."""

    destination: Destination
    layer_style: LayerStyle
    file: OutputFile | None
    """This is None unless the layer has a file to itself."""
    structure: RasterWriter | Schema
    """The writer of a raster, or the schema of a vector layer."""


class Presentation:
    """Adds the styles and the faded maps to a run's ``layers``, which are by key, with the main one first.

    Call ``stage`` before the files are put in place, and ``deliver`` afterwards. If a style or a faded map
    cannot be saved there is only a warning, since that must not cost the user a result.
    """

    def __init__(
        self, layers: dict[str, OutputLayer], provenance: Provenance, warn: Callable[[str], None]
    ) -> None:
        self._layers = layers
        self._provenance = provenance
        self._warn = warn
        self._faded_copies: dict[str, OutputLayer] = {}
        """The faded copy of an estimate, by the estimate's key."""

    @contextmanager
    def _warning_on_failure(self, layer: OutputLayer) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            name = layer.layer_style.name
            self._warn(f"The styles of {name} could not be saved ({error}). Its values are complete.")

    def stage(self) -> None:
        """Add the faded maps and the saved styles to the files that wait to be put in place."""
        for key, layer in self._layers.items():
            with self._warning_on_failure(layer):
                self._write_faded_copy(key, layer)
        for layer in (*self._layers.values(), *self._faded_copies.values()):
            if layer.file is not None and layer.destination.address != TEMPORARY:
                with self._warning_on_failure(layer):
                    self._save_styles(layer, layer.file)

    def _write_faded_copy(self, key: str, layer: OutputLayer) -> None:
        """Write a faded copy of a one-band raster with an SD, if it will be loaded or had a copy before."""
        sd_layer = self._layers.get(f"{key}_SD")
        if sd_layer is None or layer.file is None:
            return
        estimate = layer.structure
        sd = sd_layer.structure
        if (
            not (isinstance(estimate, RasterWriter) and isinstance(sd, RasterWriter))
            or estimate.band_count != 1
        ):
            return
        file = OutputFile(*(path.with_name(path.stem + FADED) for path in layer.file))
        if not (layer.destination.is_loaded_directly or file.final.exists()):
            return
        layer_style = write_faded(file.staged, estimate, sd, layer.layer_style, self._provenance.abstract)
        if layer_style is not None:
            self._faded_copies[key] = OutputLayer(layer.destination, layer_style, file, estimate)

    def _save_styles(self, layer: OutputLayer, file: OutputFile) -> None:
        """Save a layer's styles inside its GeoPackage, or else save the first of them in a sidecar file."""
        run_files = [other.file.final for other in self._layers.values() if other.file is not None]
        if isinstance(layer.structure, RasterWriter):
            # A faded copy has the estimate's structure and one more band, which is its alpha band.
            band_count = max(layer.structure.band_count, layer.layer_style.alpha_band)
            style = saved_styles.raster_style_xml(layer.layer_style, band_count)
            saved_styles.write_sidecar(file.final, file.staged, ".qml", style, run_files)
            return
        styles, metadata = saved_styles.vector_styles_xml(
            layer.layer_style, layer.structure, self._provenance
        )
        if file.final.suffix.lower() == ".gpkg":
            saved_styles.write_in_geopackage(
                file.staged, layer.destination.layer_name, styles, self._provenance
            )
        else:
            first_style = next(iter(styles.values()))
            saved_styles.write_sidecar(file.final, file.staged, ".qml", first_style, run_files)
            saved_styles.write_sidecar(file.final, file.staged, ".qmd", metadata, run_files)

    def deliver(self, context: Any, addresses: dict[str, Any]) -> list[FileChange]:
        """Arrange for the layers, which are now at these ``addresses``, to be styled as they load.

        Returns the changes on disk, which layers that are already in the project may need to show.
        """
        changes = []
        for index, (key, layer) in enumerate(self._layers.items()):
            destination = layer.destination
            new_style = None if destination.appends else layer.layer_style
            if layer.file is not None:
                changes.append(FileChange(layer.file.final, None, new_style))
            elif destination.path:
                self._save_styles_in_shared_file(layer)
                changes.append(FileChange(Path(destination.path), destination.layer_name, new_style))

            # The ranks go up in twos, to leave room for a faded copy below each layer.
            if destination.is_named or destination.appends:
                rank = None
            elif layer.layer_style.is_overlay:
                rank = OVERLAY_RANK
            else:
                rank = 2 * index
            style_when_loaded(context, addresses[key], layer.layer_style, self._provenance, rank)

            faded = self._faded_copies.get(key)
            if faded is not None and faded.file is not None:
                changes.append(FileChange(faded.file.final, None, faded.layer_style))
                if destination.is_loaded_directly:
                    self._load_faded_copy(context, faded, str(faded.file.final), rank=2 * index + 1)
        return changes

    def _save_styles_in_shared_file(self, layer: OutputLayer) -> None:
        """Save the styles of a new layer that went straight into a GeoPackage, and so was never staged."""
        destination = layer.destination
        if destination.path.lower().endswith(".gpkg") and not destination.appends:
            path = Path(destination.path)
            with self._warning_on_failure(layer):
                self._save_styles(layer, OutputFile(final=path, staged=path))

    def _load_faded_copy(self, context: Any, faded: OutputLayer, address: str, rank: int) -> None:
        """Ask Processing to load a faded copy, which is not among the algorithm's declared outputs."""
        details = core.QgsProcessingContext.LayerDetails(
            faded.layer_style.name, faded.destination.project, "", core.QgsProcessingUtils.LayerHint.Raster
        )
        context.addLayerToLoadOnCompletion(address, details)
        style_when_loaded(context, address, faded.layer_style, self._provenance, rank)
