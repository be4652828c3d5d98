"""Maps the sample data through Processing, and leaves the layers, reports, pictures and a project."""

from __future__ import annotations

import sys
import time
from pathlib import Path
from typing import Any

import headless
from ear_spatial.processing_algorithms.samples import sample_layer
from qgis import core
from qgis.PyQt.QtCore import QRectF, QSize, Qt
from qgis.PyQt.QtGui import QColor, QFont, QImage, QPainter

PANEL = QSize(470, 520)
FILES = {
    "smoothareas": {"OUTPUT": ".gpkg"},
    "spacetimeareas": {"OUTPUT": ".gpkg", "OUTPUT_SERIES": "_series.gpkg"},
    "spacetimepoints": {
        "OUTPUT_TREND": "_trend.tif",
        "OUTPUT_TREND_SD": "_trend_sd.tif",
        "OUTPUT_AMPLITUDE": "_cycle.tif",
    },
}


def examples() -> dict[str, tuple[str, dict[str, Any], tuple[str, ...]]]:
    """Each example's algorithm and inputs, and the styles to draw if it gives a vector layer."""
    area = sample_layer("meuse_area.gpkg")
    return {
        "meuse": (
            "krigepoints",
            {
                "INPUT": sample_layer("meuse.gpkg"),
                "FIELD": "zinc",
                "TRANSFORM": 1,
                "MASK": area,
                "PIXEL_SIZE": 10,
            },
            (),
        ),
        "boston": (
            "smoothareas",
            {"INPUT": sample_layer("boston.gpkg"), "FIELD": "CMEDV", "TRANSFORM": 1},
            ("Estimate", "Residual"),
        ),
        "sids": (
            "smoothareas",
            {
                "INPUT": sample_layer("nc_sids.gpkg"),
                "FIELD": "SID74",
                "FAMILY": 1,
                "EXPOSURE": "BIR74",
                "RATE_PER": 1000,
            },
            ("Raw rate", "Relative risk", "Probability above the overall rate"),
        ),
        "gaps": ("fillgaps", {"INPUT": sample_layer("meuse_gaps.tif"), "MASK": area, "SCALES": 1}, ()),
        "horseshoe": (
            "krigepoints",
            {
                "INPUT": sample_layer("horseshoe.gpkg"),
                "FIELD": "v",
                "BARRIERS": sample_layer("horseshoe_land.gpkg"),
                "UNCERTAINTY": 0,
            },
            (),
        ),
        "towns": ("downscale", {"INPUT": sample_layer("boston_towns.gpkg"), "FIELD": "CMEDV"}, ()),
        "colorado": (
            "spacetimepoints",
            {"INPUT": sample_layer("colorado.csv"), "FIELD": "v", "TIME_FIELD": "date", "FORECAST": 24},
            (),
        ),
        "income": (
            "spacetimeareas",
            {
                "INPUT": sample_layer("us_states.gpkg"),
                "ID_FIELD": "STATE_NAME",
                "TABLE": sample_layer("us_income.csv"),
                "TIME_FIELD": "year",
                "FIELD": "log_income",
                "FORECAST": 5,
            },
            ("Trend per year", "Uncertainty of the trend (SD)"),
        ),
    }


def run(name: str, algorithm: str, inputs: dict[str, Any], folder: Path) -> list[Any]:
    """Run as the toolbox does: load the outputs into the project, with their names and styles."""
    import processing

    project = core.QgsProject.instance()
    context = core.QgsProcessingContext()
    feedback = core.QgsProcessingFeedback()
    context.setProject(project)
    files = FILES.get(algorithm, {"OUTPUT": ".tif", "OUTPUT_SD": "_sd.tif"})
    outputs = {
        key: core.QgsProcessingOutputLayerDefinition(str(folder / (name + end)), project)
        for key, end in files.items()
    }
    results = processing.run(
        f"ear:{algorithm}",
        {**inputs, **outputs, "OUTPUT_REPORT": str(folder / f"{name}.html")},
        context=context,
        feedback=feedback,
    )
    group, layers = project.layerTreeRoot().addGroup(name), []
    group.setItemVisibilityChecked(name == "meuse")
    for key in files:
        details = context.layerToLoadOnCompletionDetails(results[key])
        layer = (core.QgsRasterLayer if results[key].endswith(".tif") else core.QgsVectorLayer)(
            results[key], details.name
        )
        details.postProcessor().postProcessLayer(layer, context, feedback)
        group.addLayer(project.addMapLayer(layer, False)).setItemVisibilityChecked(not layers)
        layers.append(layer)
    return layers


def draw_panel(painter: QPainter, layer: Any, title: str, size: QSize) -> None:
    settings = core.QgsMapSettings()
    settings.setLayers([layer])
    settings.setDestinationCrs(layer.crs())
    settings.setOutputSize(size)
    settings.setExtent(layer.extent().buffered(0.02 * layer.extent().width()))
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    painter.drawImage(0, 36, job.renderedImage())
    painter.setFont(QFont("DejaVu Sans", 12))
    painter.drawText(12, 26, title)
    painter.setFont(QFont("DejaVu Sans", 7))
    if isinstance(layer, core.QgsRasterLayer):
        entries = [
            (item.label, item.color)
            for item in layer.renderer().shader().rasterShaderFunction().colorRampItemList()
        ]
    else:
        entries = [(part.label(), QColor(part.symbol().color())) for part in layer.renderer().ranges()]
    width = (size.width() - 24) / len(entries)
    for index, (label, colour) in enumerate(entries):
        painter.fillRect(QRectF(12 + index * width, size.height() + 40, width, 12), colour)
        painter.drawText(
            QRectF(12 + index * width, size.height() + 54, width, 30),
            int(Qt.AlignmentFlag.AlignHCenter),
            label.replace(" to ", " to\n"),
        )


def draw(layers: list[Any], styles: tuple[str, ...], path: Path) -> None:
    panels = [(layers[0], style) for style in styles] or [(layer, layer.name()) for layer in layers]
    aspect = layers[0].extent().height() / layers[0].extent().width()
    size = QSize(PANEL.width(), min(PANEL.height(), int(PANEL.width() * aspect)))
    image = QImage(size.width() * len(panels), size.height() + 90, QImage.Format.Format_RGB32)
    image.fill(QColor("white"))
    painter, shown = QPainter(image), layers[0].styleManager().currentStyle()
    for layer, title in panels:
        layer.styleManager().setCurrentStyle(title)
        draw_panel(painter, layer, title, size)
        painter.translate(size.width(), 0)
    painter.end()
    layers[0].styleManager().setCurrentStyle(shown)
    image.save(str(path))


def main(folder: Path) -> None:
    headless.start()
    folder.mkdir(parents=True, exist_ok=True)
    project = core.QgsProject.instance()
    for name, (algorithm, inputs, styles) in examples().items():
        start = time.perf_counter()
        layers = run(name, algorithm, inputs, folder)
        draw(layers, styles, folder / f"{name}.png")
        print(f"{name}: ear:{algorithm} took {time.perf_counter() - start:.0f} s", flush=True)
        if name == "meuse":
            project.setCrs(layers[0].crs())
            project.viewSettings().setDefaultViewExtent(
                core.QgsReferencedRectangle(layers[0].extent(), layers[0].crs())
            )
    if not project.write(str(folder / "demo.qgz")):
        sys.exit(f"The project could not be saved: {project.error()}")
    project.clear()
    print(f"Open {folder / 'demo.qgz'} in QGIS. The reports and pictures are beside it.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
