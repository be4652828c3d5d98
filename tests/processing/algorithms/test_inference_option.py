"""Every tool that fits a Bayesian model, under each method of inference."""

import numpy as np
import pytest
from ear_spatial.ear_plugin.catalogue import INFERENCES
from qgis import core
from subjects import SUBJECTS
from toolbox import Run, data

pytestmark = pytest.mark.usefixtures("plugin")
NAMED = {1: "Metropolis", 2: "nested Laplace", 3: "maximum likelihood"}
SIDS = {"INPUT": data("nc_sids.gpkg"), "FIELD": "SID74", "EXPOSURE": "BIR74", "COVARIATES": ["NWPROP74"]}


def test_the_option_is_optional_and_in_its_fixed_order(plugin):
    assert list(INFERENCES.entries) == ["auto", "mcmc", "laplace", "ml"]
    for algorithm in plugin.provider.algorithms():
        option = algorithm.parameterDefinition("INFERENCE")
        assert (option is None) == (algorithm.parameterDefinition("EFFORT") is None)
        assert option is None or (option.checkValueIsAcceptable(None) and option.defaultValue() == 0)


@pytest.mark.parametrize("method", NAMED)
@pytest.mark.parametrize("subject", [one for one in SUBJECTS if one.priors], ids=lambda one: one.name)
def test_every_tool_by_every_method(subject, method, tmp_path):
    """With one SD alone left free, the maps are within two noise SDs of the automatic ones."""
    source = subject.raster(tmp_path / "in.tif") if subject.has("grid") else None
    free = "spatial_sd" if subject.name == "downscale" else "noise_sd"
    priors = "; ".join(x for x in subject.priors.format(3, 1).split("; ") if not x.startswith(free))
    run = subject.run(source, PRIORS=priors, INFERENCE=method, OUTPUT_REPORT=str(tmp_path / "report.html"))
    assert run["CONVERGED"] and (subject.name == "comparemodels" or NAMED[method] in run.report)
    found, usual = (subject.answer(one) for one in (run, subject.run(source, PRIORS=priors, INFERENCE=None)))
    np.testing.assert_allclose(found, usual, atol=2.0)


@pytest.mark.slow
@pytest.mark.parametrize("family", [1, 4, 5])
def test_maximum_likelihood_on_sids(family, tmp_path):
    """With a hundred counties the priors count for little, so the two estimates are within an SD."""
    table = {"OUTPUT_PARAMETERS": "TEMPORARY_OUTPUT", "FAMILY": family, **SIDS}
    bayes = Run("smoothareas", **table)
    best = Run("smoothareas", INFERENCE=3, OUTPUT_REPORT=str(tmp_path / "report.html"), **table)
    assert best["CONVERGED"] and "Log likelihood" in best.report
    assert best.parameter("NWPROP74") == pytest.approx(
        bayes.parameter("NWPROP74"), abs=bayes.parameter("NWPROP74", "sd")
    )
    assert best.parameter("NWPROP74 (rate ratio)") == pytest.approx(np.exp(best.parameter("NWPROP74")))


def test_a_refusal_reaches_the_user():
    with pytest.raises(core.QgsProcessingException, match="takes no priors"):
        Run("smoothareas", INFERENCE=3, FAMILY=1, PRIORS="theta ~ uniform(1, 2)", **SIDS)
