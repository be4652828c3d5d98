"""The toolbox as a whole: its dialogs' contents, the modeller, tasks, and the documented recipes."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ear_spatial import ear_plugin
from ear_spatial.ear_plugin.fitting import propagation
from ear_spatial.processing_algorithms import compat
from ear_spatial.processing_algorithms.layers.styling import styles
from ear_spatial.processing_algorithms.tutorials import TUTORIALS
from qgis import core
from qgis.PyQt.QtCore import QCoreApplication
from qgis.PyQt.QtWidgets import QDialog
from simulation import clouds, ear_grid
from subjects import SUBJECTS
from toolbox import POINTS, ROOT, SQUARES, VALUES, Log, Run, data, make_layer, make_raster, square

pytestmark = pytest.mark.usefixtures("plugin")
NEW = "TEMPORARY_OUTPUT"


def test_every_dialog_is_short_and_explained(plugin):
    algorithms = plugin.provider.algorithms()
    assert {algorithm.name() for algorithm in algorithms} == {
        "simulate",
        *(subject.name for subject in SUBJECTS),
    }
    assert len({algorithm.groupId() for algorithm in algorithms}) == 4
    for algorithm in algorithms:
        assert (
            not algorithm.icon().pixmap(16).isNull()
            and len(algorithm.shortHelpString()) > 100
            and len(algorithm.tags()) > 4
        )
        assert all(definition.help().endswith(".") for definition in algorithm.parameterDefinitions())
        shown = [
            d
            for d in algorithm.parameterDefinitions()
            if not d.flags() & compat.ADVANCED and not d.isDestination()
        ]
        assert len(shown) <= 10


def test_released_names_still_exist(plugin):
    """Add to ``released.json`` with each release, and never remove from it."""
    released = json.loads((ROOT / "tests" / "data" / "released.json").read_text(encoding="utf-8"))
    assert set(released.pop("python")) <= set(ear_plugin.__all__)
    for name, keys in released.items():
        algorithm = plugin.provider.algorithm(name)
        for key, options in keys.items():
            assert algorithm.parameterDefinition(key) or algorithm.outputDefinition(key)
            assert (
                not options
                or algorithm.parameterDefinition(key).metadata()["names"][: len(options)] == options
            )


def run_model(name, **inputs):
    import processing

    model = core.QgsProcessingModelAlgorithm()
    assert model.fromFile(str(ROOT / "resources" / "models" / f"{name}.model3"))
    keys = {d.description(): d.name() for d in model.destinationParameterDefinitions()}
    results = processing.run(model, {**inputs, **dict.fromkeys(keys.values(), NEW)})
    return {label: results[key] for label, key in keys.items()}


@pytest.mark.parametrize("name", ["hot_spots", "kriged_zones"])
def test_example_models_validate(name):
    model = core.QgsProcessingModelAlgorithm()
    assert model.fromFile(str(ROOT / "resources" / "models" / f"{name}.model3"))
    assert model.validate() == (True, [])


def test_no_released_algorithm_gains_a_mandatory_parameter(plugin):
    """The modeller would mark every saved model that uses it as invalid."""
    released = json.loads((ROOT / "tests" / "data" / "released.json").read_text(encoding="utf-8"))
    for algorithm in plugin.provider.algorithms():
        for definition in algorithm.parameterDefinitions() if algorithm.name() in released else []:
            assert definition.name() in released[algorithm.name()] or definition.flags() & compat.OPTIONAL


@pytest.mark.slow
def test_a_model_names_its_own_outputs():
    import processing

    model, project = core.QgsProcessingModelAlgorithm(), core.QgsProject.instance()
    model.fromFile(str(ROOT / "resources" / "models" / "hot_spots.model3"))
    outputs = {d.name(): NEW for d in model.destinationParameterDefinitions()}
    inputs = {"areas": make_layer(SQUARES, v=VALUES.round(), n=[99.0] * 36), "cases": "v", "population": "n"}
    try:
        processing.runAndLoadResults(model, {**inputs, **outputs})
        assert project.mapLayersByName("rates")[0].renderer().classAttribute() == "ear_rr"
        assert project.mapLayersByName("hotspots")[0].featureCount() == 0
    finally:
        project.clear()


def test_qgis_4_is_offered_geotiff_alone(plugin):
    pairs = plugin.provider.supportedOutputRasterLayerFormatAndExtensions()
    assert pairs == [("GTiff", "tif"), ("GTiff", "tiff")]
    assert "supportsQt6" not in (ROOT / "metadata.txt").read_text()


def test_trend_fields_follow_the_table_or_else_the_areas(plugin, monkeypatch):
    """As on QGIS 4, which has no Python field chooser to extend."""
    from processing.gui import wrappers

    monkeypatch.delattr(wrappers, "TableFieldWidgetWrapper", raising=False)
    project, context = core.QgsProject.instance(), core.QgsProcessingContext()
    context.setProject(project)
    areas, table = make_layer(SQUARES, id=range(36), v=VALUES), make_layer([None], kind="None", year=[1])
    project.addMapLayers([areas, table])
    algorithm, dialog = plugin.provider.algorithm("spacetimeareas"), QDialog()
    made = {
        key: wrappers.WidgetWrapperFactory.create_wrapper(algorithm.parameterDefinition(key), dialog)
        for key in ("INPUT", "TABLE", "FIELD", "WIDE_FIELDS")
    }
    widgets = {key: wrapper.createWrappedWidget(context) for key, wrapper in made.items()}
    made["TABLE"].setParameterValue(None, context)
    for wrapper in made.values():
        wrapper.postInitialize(list(made.values()))
    try:
        made["INPUT"].setParameterValue(areas.id(), context)
        made["FIELD"].setParameterValue("v", context)
        made["WIDE_FIELDS"].setParameterValue(["id", "v"], context)
        assert [made[key].parameterValue() for key in ("FIELD", "WIDE_FIELDS")] == ["v", ["id", "v"]]
        for chosen, names in ((table.id(), ["year"]), (None, ["id", "v"])):
            made["TABLE"].setParameterValue(chosen, context)
            assert list(filter(None, map(widgets["FIELD"].itemText, range(9)))) == names
    finally:
        project.clear()


@pytest.mark.slow
def test_results_say_whether_a_fit_converged_and_how_it_scored(monkeypatch):
    run = Run("smoothareas", INPUT=make_layer(SQUARES, v=VALUES), FIELD="v", OUTPUT_REPORT=NEW)
    assert run["CONVERGED"] is True and f"RMSE is {run['RMSE']:.3g}" in run.report
    assert f"covered {run['COVERAGE']:.1%}" in run.report and f"CRPS {run['CRPS']:.3g}" in run.report
    monkeypatch.setattr(propagation, "MOST_ROUNDS", 2)
    binary = make_layer(POINTS, v=1.0 * (VALUES > 20))
    run = Run("krigepoints", INPUT=binary, FIELD="v", FAMILY=3, ANISOTROPY=False, PIXEL_SIZE=100)
    assert (run["CONVERGED"], run["R_HAT"]) == (False, np.inf) and "did not settle" in run.log.text


@pytest.mark.slow
def test_hot_spot_model():
    found = run_model("hot_spots", areas=data("nc_sids.gpkg"), cases="SID74", population="BIR74")
    anson = next(found["rates"].getFeatures("NAME = 'Anson'")).geometry().centroid()
    assert [feature.geometry().contains(anson) for feature in found["hotspots"].getFeatures()] == [True]


@pytest.mark.slow
def test_zone_model():
    found = run_model(
        "kriged_zones", points=make_layer(POINTS, v=VALUES), value="v", zones=make_layer([square(0, 0, 600)])
    )
    assert next(found["summary"].getFeatures())["kriged_mean"] == pytest.approx(VALUES.mean(), abs=0.5)


@pytest.mark.slow
def test_two_tasks_at_once_match_runs_in_turn(plugin, tmp_path):
    layers = [make_layer(SQUARES, v=values) for values in (VALUES, VALUES[::-1] ** 2)]
    expected = [Run("smoothareas", INPUT=layer, FIELD="v").column() for layer in layers]
    contexts, feedbacks, finished = [core.QgsProcessingContext() for _ in layers], [Log(), Log()], []
    for index, layer in enumerate(layers):
        parameters = {"INPUT": layer, "FIELD": "v", "EFFORT": 0, "OUTPUT": str(tmp_path / f"{index}.gpkg")}
        task = core.QgsProcessingAlgRunnerTask(
            plugin.provider.algorithm("smoothareas"), parameters, contexts[index], feedbacks[index]
        )
        task.executed.connect(lambda ok, results: finished.append(ok))
        core.QgsApplication.taskManager().addTask(task)
    while len(finished) < 2:
        QCoreApplication.processEvents()
        time.sleep(0.01)
    assert all(finished)
    for index, means in enumerate(expected):
        assert [
            f["ear_mean"] for f in core.QgsVectorLayer(str(tmp_path / f"{index}.gpkg")).getFeatures()
        ] == pytest.approx(means, abs=1e-9)


@pytest.mark.slow
def test_fits_on_two_threads_do_not_disturb_each_other():
    def fit(seed):
        points = np.random.default_rng(seed).random((36, 2))
        return (
            ear_plugin.krige_points(points, VALUES, anisotropy=False, settings=ear_plugin.Settings("quick"))
            .predict(points)
            .mean
        )

    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(fit, (1, 2))), [fit(1), fit(2)])


@pytest.mark.slow
def test_progress_moves_through_a_long_run(tmp_path):
    rng, log, seen = np.random.default_rng(0), Log(), [0.0]
    log.progressChanged.connect(seen.append)
    values = np.where(clouds(rng, (55, 55), 0.2), np.nan, ear_grid(rng, (55, 55)))
    Run(
        "fillgaps",
        log,
        INPUT=make_raster(tmp_path / "in.tif", values),
        PRIORS="theta = 2",
        EFFORT=1,
    )
    assert min(np.diff(seen)) >= 0 and max(np.diff(seen)) < 25 and seen[-1] == 100


def test_a_styling_failure_keeps_the_result(monkeypatch):
    monkeypatch.setattr(styles, "Scale", None)
    run = Run(
        "simulateareas",
        INPUT=make_layer(SQUARES),
        OUTPUT=core.QgsProcessingOutputLayerDefinition(NEW, core.QgsProject.instance()),
    )
    details = run.context.layerToLoadOnCompletionDetails(run["OUTPUT"])
    details.postProcessor().postProcessLayer(run.layer(), run.context, run.log)
    assert "could not be styled" in run.log.text and np.isfinite(run.column("ear_sim")).all()


RECIPES = re.findall(
    r"```python\n(.*?)```", (ROOT / "docs" / "scripting.md").read_text(encoding="utf-8"), re.DOTALL
)


@pytest.mark.slow
@pytest.mark.parametrize("local_model", RECIPES, ids=range(len(RECIPES)))
def test_documented_recipe(local_model, tmp_path, monkeypatch, capsys):
    import processing

    monkeypatch.chdir(tmp_path)
    for name in ("disease", "clusters", "kriging"):
        TUTORIALS[name].add_to(core.QgsProject.instance())
    make_raster("noisy.tif", np.random.default_rng(0).standard_normal((40, 40)))
    try:
        exec(local_model, {"processing": processing, "QgsProject": core.QgsProject})
    finally:
        core.QgsProject.instance().clear()
    promised = re.findall(r"# prints (.*)", local_model)
    assert promised and capsys.readouterr().out.splitlines() == promised


def test_the_reference_page_is_current(plugin, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    import reference

    assert reference.render(plugin.provider) == (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")


def test_the_dialogs_offer_what_their_domains_declare(plugin, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    import abilities_table

    for _, domain, tools in abilities_table.ROWS:
        declared = {
            "FAMILY": bool(domain.non_gaussian_methods),
            "HIDDEN_RANGE": bool(domain.censored_methods),
            "GROUP_FIELD": domain.takes_groups,
            "CURVED_EFFECTS": domain.takes_curves,
        }
        for algorithm in map(plugin.provider.algorithm, tools):
            assert {key: algorithm.parameterDefinition(key) is not None for key in declared} == declared
