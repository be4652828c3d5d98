"""The stages of a run, and the part of the progress bar that each one takes.

A stage's ``start`` and ``end`` are shares of the stage that contains it, from the times of typical runs. Code
that drives a run enters a stage with ``Monitor.during``. Numerical code only calls ``Monitor.check``.
"""

from __future__ import annotations

from typing import NamedTuple


class Stage(NamedTuple):
    """A part of a run. A stage with a ``label`` is announced in the log."""

    start: float
    end: float
    label: str = ""


# A tool in QGIS that writes the result of its analysis straight to a layer.
READ_INPUT = Stage(0, 0.04)
FIND_NEIGHBOURS = Stage(0.04, 0.1)
ANALYSE = Stage(0.1, 0.9)
WRITE_LAYERS = Stage(0.9, 0.98)
DRAW_REPORT = Stage(0.98, 1, "Drawing the report")


class MappingStages(NamedTuple):
    """The stages of a tool that fits a model and then predicts maps from it."""

    fit: Stage
    maps: Stage


def _fit_then_map(end_of_fit: float) -> MappingStages:
    fit = Stage(READ_INPUT.end, end_of_fit)
    maps = Stage(end_of_fit, DRAW_REPORT.start, "Making the maps")
    return MappingStages(fit, maps)


def for_points(count: int) -> MappingStages:
    """The stages of kriging. Up to some hundreds of points, the fit takes most of the time."""
    return _fit_then_map(0.8 if count <= 600 else 0.6)


def for_raster(cells: int) -> MappingStages:
    """The stages of a raster tool. The fit takes about as long as mapping 200,000 cells, at any size."""
    return _fit_then_map(0.25 + 0.73 / (1 + cells / 2e5))


# Within a public function that fits a model.
PREPARE_DATA = Stage(0, 0.05)
FIT_MODEL = Stage(0.05, 1)

# Within the smoothing of a raster in one piece.
FIT_WHOLE_RASTER = Stage(0, 0.6)
SMOOTH_WHOLE_RASTER = Stage(0.6, 1)

# Within downscaling.
FIT_POLYGONS = Stage(0.05, 0.55)
DOWNSCALE = Stage(0.55, 1, "Making the maps")

# Within ``fit_model``.
FIND_OUTLIERS = Stage(0, 0.02, "Checking the values")
FIT_PARTS = Stage(0.02, 0.97)
FINAL_CHECK = Stage(0.97, 1)

# Within the fit of one linear predictor.
LEARN_PARAMETERS = Stage(0, 0.8, "Learning the model's parameters")
ESTIMATE_SURFACE = Stage(0.8, 0.93, "Estimating the surface")
TEST_FIT = Stage(0.93, 1, "Testing the fit")

# Within the learning of the parameters.
PREPARE_MODEL = Stage(0, 0.1)
INFER = Stage(0.1, 1)

# Within a method of inference.
FIND_MODE = Stage(0, 0.3)
EXPLORE_POSTERIOR = Stage(0.3, 1)
