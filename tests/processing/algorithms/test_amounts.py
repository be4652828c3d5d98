"""Amounts with zeros, and shares, through the toolbox."""

import numpy as np
import pytest
from toolbox import POINTS, SQUARES, VALUES, Run, make_layer

pytestmark = pytest.mark.usefixtures("plugin")
NEW = "TEMPORARY_OUTPUT"


@pytest.mark.slow
def test_hurdle_gamma_maps_presence_times_abundance():
    layer = make_layer(POINTS, v=np.maximum(VALUES - np.median(VALUES), 0))
    wanted = dict.fromkeys(["OUTPUT_PRESENCE", "OUTPUT_ABUNDANCE", "OUTPUT_LOWER"], NEW)
    run = Run("krigepoints", INPUT=layer, FIELD="v", FAMILY=7, PIXEL_SIZE=50, ANISOTROPY=False, **wanted)
    np.testing.assert_allclose(
        run.raster(), run.raster("OUTPUT_PRESENCE") * run.raster("OUTPUT_ABUNDANCE"), rtol=1e-4
    )
    assert run.raster("OUTPUT_LOWER").min() == 0 < run.raster().min()


@pytest.mark.slow
def test_beta_keeps_the_unit_of_percentages():
    percent = 100 * (VALUES - 14) / 13
    run = Run("smoothareas", INPUT=make_layer(SQUARES, v=percent), FIELD="v", FAMILY=8)
    np.testing.assert_allclose(run.column("ear_raw"), percent)
    np.testing.assert_allclose(run.column("ear_resid"), percent - run.column(), atol=1e-9)
    assert run.column().mean() == pytest.approx(percent.mean(), abs=3) and run.column("ear_upper").max() < 100
