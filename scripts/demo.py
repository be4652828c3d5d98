"""Runs the tutorials through Processing, and leaves each one's layers, report and project."""

from __future__ import annotations

import sys
import time
from pathlib import Path

import headless
from ear_spatial.processing_algorithms.tutorials import TUTORIALS
from qgis import core


def run(name: str, folder: Path) -> None:
    """As the tutorial's dialog would, with its outputs saved."""
    import processing

    project, tutorial = core.QgsProject.instance(), TUTORIALS[name]
    algorithm = core.QgsApplication.processingRegistry().createAlgorithmById(f"ear:{tutorial.algorithm}")
    parameters = tutorial.add_to(project)
    implied = ["OUTPUT_AMPLITUDE", "OUTPUT_PEAK", *(f"OUTPUT_{key}" for key in parameters)]
    implied += ["OUTPUT_EXCEEDANCE"] * ("THRESHOLD" in parameters)
    for definition in algorithm.parameterDefinitions():
        key = definition.name()
        if definition.isDestination() and (definition.createByDefault() or key in implied):
            stem = name + key.removeprefix("OUTPUT").lower()
            parameters[key] = str(folder / f"{stem}.{definition.defaultFileExtension()}")
        elif definition.guiDefaultValueOverride():
            parameters.setdefault(key, definition.guiDefaultValueOverride())
    processing.runAndLoadResults(algorithm, parameters)
    layer = project.mapLayer(parameters["INPUT"])
    view = core.QgsReferencedRectangle(layer.extent().buffered(0.1 * layer.extent().width()), layer.crs())
    project.viewSettings().setDefaultViewExtent(view)
    if not project.write(str(folder / f"{name}.qgz")):
        sys.exit(f"The project could not be saved: {project.error()}")
    project.clear()


def main(folder: Path) -> None:
    headless.start()
    folder.mkdir(parents=True, exist_ok=True)
    for name, tutorial in TUTORIALS.items():
        start = time.perf_counter()
        run(name, folder)
        print(f"{tutorial.title}: {time.perf_counter() - start:.0f} s", flush=True)
    print(f"Open a project in {folder} with QGIS, or a report with a browser.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
