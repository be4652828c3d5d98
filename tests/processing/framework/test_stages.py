"""The log says which stage is running."""

import pytest
from subjects import ON_POINTS
from toolbox import Run, data

pytestmark = pytest.mark.usefixtures("plugin")
FIT = ["Checking the values", "Learning the model's parameters", "Estimating the surface", "Testing the fit"]


def stages(run):
    return [line[:-1] for line in run.log.text.splitlines() if line.endswith("…")]


def test_kriging_names_its_stages_in_order():
    run = Run(
        "krigepoints",
        INPUT=data("meuse.gpkg"),
        FIELD="zinc",
        PRIORS=ON_POINTS.format(300, 100),
        PIXEL_SIZE=200,
        OUTPUT="TEMPORARY_OUTPUT",
        OUTPUT_REPORT="TEMPORARY_OUTPUT",
    )
    assert stages(run) == [*FIT, "Making the maps", "Drawing the report"]


@pytest.mark.slow
def test_comparing_names_each_model_once_and_not_each_fold():
    run = Run("comparemodels", INPUT=data("columbus.gpkg"), FIELD="CRIME", MODELS=[7], FOLDS=2)
    assert [name.split(" the model ")[0] for name in stages(run)] == ["Cross-validating"]
