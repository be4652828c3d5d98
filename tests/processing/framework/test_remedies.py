"""A message names only options that its tool has. ``toolbox.Run`` holds every other run to that too."""

import numpy as np
import pytest
from ear_spatial.ear_plugin import limits, remedies
from ear_spatial.ear_plugin.results.verdicts import Verdict
from option_names import absent_options
from qgis import core
from subjects import SUBJECTS, source_of
from toolbox import VALUES, Run

pytestmark = pytest.mark.usefixtures("plugin")
EVERY_TOOL = pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)


def test_the_check_can_fail():
    assert [key for key, _ in absent_options("regression", ["Fix a small noise_sd in the priors."])] == [
        "PRIORS"
    ]
    assert absent_options("smoothraster", ["Give the hidden range (HIDDEN_RANGE)."])


def test_only_the_offered_remedies_stay():
    message = "It failed. " + remedies.suggest(remedies.TRANSFORM, remedies.COVARIATES, remedies.MODEL)
    assert message == "It failed. Try another transform, covariates or another model."
    assert remedies.only_offered(message, ["MODEL", "TRANSFORM"]).endswith(
        "Try another transform or another model."
    )
    assert remedies.only_offered(message, []) == "It failed."


@EVERY_TOOL
@pytest.mark.parametrize("fault", [np.linalg.LinAlgError, MemoryError, "mesh"])
def test_a_general_failure(subject, fault, plugin, tmp_path, monkeypatch):
    def fail(*given):
        limits.MESH_NODES.check(10**9 if fault == "mesh" else 0)
        raise fault

    monkeypatch.setattr(type(plugin.provider.algorithm(subject.name)), "execute", fail)
    with pytest.raises(core.QgsProcessingException) as caught:
        subject.run(source_of(subject, tmp_path, VALUES))
    assert "Traceback" not in str(caught.value) and absent_options(subject.name, [str(caught.value)]) == []


@pytest.mark.parametrize(
    "subject", [s for s in SUBJECTS if s.has("bayes") or s.name == "regression"], ids=lambda s: s.name
)
def test_the_advice_of_every_check_that_fails(subject, tmp_path, monkeypatch):
    make = Verdict.__init__

    def failed(self, name, passed, finding, advice=""):
        make(self, name, False, finding, advice)

    monkeypatch.setattr(Verdict, "__init__", failed)
    options = {"TRANSFORM": 1} if subject.has("transform") else {}
    run = subject.run(source_of(subject, tmp_path, VALUES), OUTPUT_REPORT="TEMPORARY_OUTPUT", **options)
    in_report = [part.partition("</p>")[0] for part in run.report.split('<p class="warning">')[1:]]
    assert run["CHECKS_PASSED"] is False and len(in_report) > 3
    assert absent_options(subject.name, in_report) == []


@pytest.mark.slow
@pytest.mark.parametrize("family", range(1, 9))
def test_a_stack_of_rasters_is_never_asked_for_an_exposure(family, tmp_path):
    stack = next(subject for subject in SUBJECTS if subject.name == "spacetimeraster")
    try:
        messages = Run(stack.name, INPUT=stack.raster(tmp_path / "a.tif"), FAMILY=family).log.warnings
    except core.QgsProcessingException as error:
        messages = [str(error)]
    assert absent_options(stack.name, messages) == []
