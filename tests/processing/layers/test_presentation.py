"""How results arrive in a project and what their files keep; the tutorials; and the manual."""

import re
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote, urlparse

import numpy as np
import pytest
from ear_spatial.ear_plugin.reports.scales import Scale
from ear_spatial.processing_algorithms import compat, tutorials
from ear_spatial.processing_algorithms.layers.styling import animation
from ear_spatial.processing_algorithms.layers.styling.styles import name_after_styles
from ear_spatial.processing_algorithms.layers.writing import saved_styles
from ear_spatial.processing_algorithms.manual import manual_url
from ear_spatial.processing_algorithms.plugin import EarPlugin
from osgeo import gdal, ogr
from qgis import core
from qgis.PyQt.QtGui import QColor
from subjects import SUBJECTS
from toolbox import ROOT, SQUARES, VALUES, make_layer

pytestmark = pytest.mark.usefixtures("plugin")
NEW = "TEMPORARY_OUTPUT"
AREAS, KRIGING, AREA_TRENDS = SUBJECTS[:3]


def load(subject, values=VALUES, **parameters):
    """Returns the newest group."""
    import processing

    given = subject.parameters(subject.layer(values), **{"OUTPUT": NEW, "OUTPUT_REPORT": None, **parameters})
    processing.runAndLoadResults(f"ear:{subject.name}", given)
    return core.QgsProject.instance().layerTreeRoot().children()[0]


def legend(layer):
    if isinstance(layer, core.QgsRasterLayer):
        return [label for label, _ in layer.renderer().legendSymbologyItems()]
    return [item.label() for item in layer.renderer().legendSymbolItems()]


def test_each_run_has_a_group_with_only_its_estimate_on(project):
    for _ in range(2):
        group = load(KRIGING, OUTPUT_SD=NEW, THRESHOLD=20, UNIT="ppm")
    assert [one.name() for one in project.layerTreeRoot().children()] == ["Krige points: v in layer"] * 2
    assert [(node.name(), node.isVisible()) for node in group.children()] == [
        ("v estimate", True),
        ("v estimate, faded where unsure", False),
        ("v uncertainty (SD)", False),
        ("v probability above 20 ppm", False),
    ]
    top = group.children()[0]
    assert core.QgsMapLayerLegendUtils.legendNodeUserLabel(top, 0) == "v estimate, in ppm"
    assert (
        "processing.run('ear:krigepoints'" in top.layer().metadata().abstract()
        and len(project.mapLayers()) == 8
    )


def test_a_raster_fades_by_its_sd_and_is_made_again_with_it(tmp_path, project):
    paths = {"OUTPUT": str(tmp_path / "a.tif"), "OUTPUT_SD": str(tmp_path / "b.tif"), "PIXEL_SIZE": 20}
    faded = load(KRIGING, **paths).children()[1].layer()
    assert faded.renderer().alphaBand() == 2 and Path(faded.source()).name == "a.faded.tif"
    run = KRIGING.run(KRIGING.layer(100 + VALUES), **paths)
    (means, opacity), sds = gdal.Open(faded.source()).ReadAsArray(), run.raster("OUTPUT_SD")
    np.testing.assert_array_equal(means, run.raster())
    assert np.ptp(opacity) > 20 and np.all(np.diff(opacity.ravel()[np.argsort(sds, axis=None)]) <= 1e-3)
    assert faded.renderer().classificationMin() > 100 and faded.renderer().alphaBand() == 2


@pytest.mark.parametrize("values", [VALUES, np.exp(VALUES - 18)], ids=["even", "skewed"])
def test_areas_fade_as_rasters_do(project, values):
    layer = load(AREAS, values, TRANSFORM=int(values is not VALUES)).children()[0].layer()
    layer.styleManager().setCurrentStyle("Estimate, faded where unsure")
    classes, context = layer.renderer().ranges(), core.QgsExpressionContext()
    context.setFields(layer.fields())
    symbol = classes[0].symbol()
    rule, found = symbol.dataDefinedProperties().property(compat.SYMBOL_OPACITY), []
    for feature in layer.getFeatures():
        context.setFeature(feature)
        found.append([feature["ear_mean"], feature["ear_sd"], rule.value(context)[0]])
    means, sds, percents = np.array(found).T
    assert (
        percents == pytest.approx(100 * Scale.ramp("mean", means).opacity(means, sds))
        and np.ptp(percents) > 0
    )


def test_the_name_and_the_legend_follow_the_style(project, tmp_path):
    import processing

    counts = make_layer(SQUARES, cases=VALUES.round(), people=[900.0] * 36)
    rates = {"FAMILY": 1, "EXPOSURE": "people", "RATE_PER": 1000, "INFERENCE": 3, "OUTPUT_REPORT": None}
    processing.runAndLoadResults(
        "ear:smoothareas", {"INPUT": counts, "FIELD": "cases", "OUTPUT": str(tmp_path / "a.gpkg"), **rates}
    )
    assert project.write(str(tmp_path / "a.qgs")) and project.read(str(tmp_path / "a.qgs"))
    (layer,) = project.mapLayers().values()
    name_after_styles(layer)
    assert layer.name() == "cases relative risk" and legend(layer)[0].startswith("Relative risk ≤")
    layer.styleManager().setCurrentStyle("Raw rate")
    assert layer.name() == "cases raw rate" and re.fullmatch(
        r"Raw rate ≤ \S+\sper 1,000 people", legend(layer)[0]
    )
    assert all(field.alias() for field in layer.fields() if field.name().startswith("ear_"))
    layer.setName("Mine")
    layer.styleManager().setCurrentStyle("Estimate")
    assert layer.name() == "Mine"


@pytest.mark.parametrize("output", ["a.gpkg", "a.gpkg|layername=named", "a.shp"])
def test_a_vector_file_opens_styled_and_says_how_it_was_made(tmp_path, output):
    for values in (VALUES, 100 + VALUES):
        run = AREAS.run(AREAS.layer(values), OUTPUT=str(tmp_path / output), UNIT="ppm")
    layer = core.QgsVectorLayer(run["OUTPUT"])
    layer.loadDefaultMetadata()
    assert re.fullmatch(r"Estimate ≤ 1\d\d\S*\sppm", legend(layer)[0]) and not run.log.warnings
    assert (
        layer.fields().field("ear_lower").alias() == "Lower 95% limit"
        and "'UNIT': 'ppm'" in layer.metadata().abstract()
    )
    if ".gpkg" in output:
        assert sorted(layer.listStylesInDatabase()[2]) == [
            "Estimate",
            "Estimate, faded where unsure",
            "Residual",
            "Uncertainty (SD)",
        ]


def test_a_raster_file_opens_styled_and_says_how_it_was_made(tmp_path):
    run = KRIGING.run(OUTPUT=str(tmp_path / "a.tif"), UNIT="ppm", PIXEL_SIZE=10)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.qml", "a.tif"]
    layer = core.QgsRasterLayer(run["OUTPUT"])
    assert (
        layer.renderer().type() == "singlebandpseudocolor"
        and "v estimate, in ppm" in layer.dataProvider().displayBandName(1)
    )
    assert legend(layer)[-1].startswith("≥") == (run.raster().max() > layer.renderer().classificationMax())
    assert "'PIXEL_SIZE': 10" in gdal.Open(run["OUTPUT"]).GetMetadataItem("TIFFTAG_IMAGEDESCRIPTION")


def test_saved_styles_never_displace_the_users(tmp_path):
    (tmp_path / "mine.qml").write_text("<qgis/>")
    AREAS.run(OUTPUT=str(tmp_path / "shared.gpkg|layername=a"))
    for name in ("mine", "shared"):
        KRIGING.run(OUTPUT=str(tmp_path / f"{name}.tif"))
    assert (tmp_path / "mine.qml").read_text() == "<qgis/>" and not (tmp_path / "shared.qml").exists()
    layer = core.QgsVectorLayer(str(tmp_path / "shared.gpkg|layername=a"))
    layer.saveStyleToDatabase("Mine", "", True, "")
    del layer
    AREAS.run(OUTPUT=str(tmp_path / "shared.gpkg|layername=a"))
    file = ogr.Open(str(tmp_path / "shared.gpkg"))
    assert [row["styleName"] for row in file.GetLayerByName("layer_styles") if row["useAsDefault"]] == [
        "Mine"
    ]


@pytest.mark.slow
def test_every_edit_of_a_style_outlives_later_runs(tmp_path, project):
    output = {"OUTPUT": str(tmp_path / "a.gpkg")}
    layer = load(AREAS, **output).children()[0].layer()
    manager, index = layer.styleManager(), layer.fields().indexOf("ear_mean")
    for style, width in (("Residual", 2), ("Estimate", 3), ("Estimate", 4)):
        manager.setCurrentStyle(style)
        layer.renderer().updateSymbols(core.QgsFillSymbol.createSimple({"outline_width": str(width)}))
        layer.setFieldAlias(index, "Mine")
        AREAS.run(AREAS.layer(100 * VALUES), **output)
        assert manager.currentStyle().startswith("As you styled it") and layer.attributeAlias(index) == "Mine"
    assert sum(name.startswith("As you styled it") for name in manager.styles()) == 3
    manager.setCurrentStyle("Estimate, faded where unsure")
    assert re.search(r"≤ 1,\d{3}", legend(layer)[0])
    assert [
        group.name() for group in load(AREAS, **output).parent().findGroups() if not group.children()
    ] == []


@pytest.mark.parametrize("is_open", [False, True], ids=["saved beside it", "open in the project"])
def test_a_style_that_was_never_ours_is_kept(tmp_path, project, is_open):
    path = AREAS.run(OUTPUT=str(tmp_path / "a.shp"))["OUTPUT"]
    (tmp_path / "a.qml").unlink()
    theirs = core.QgsVectorLayer(path)
    theirs.renderer().symbol().setColor(QColor("red"))
    project.addMapLayer(theirs) if is_open else theirs.saveDefaultStyle()
    layer = load(AREAS, OUTPUT=path).children()[0].layer()
    assert layer.renderer().type() == "graduatedSymbol" and layer.styleManager().setCurrentStyle(
        "As you styled it"
    )
    assert layer.renderer().symbol().color().name() == "#ff0000"


def test_no_saved_legend_goes_stale(tmp_path, project):
    raster, table = str(tmp_path / "a.tif"), tmp_path / "b.gpkg"
    node = load(KRIGING, OUTPUT=raster, OUTPUT_SD=None, UNIT="ppm").children()[0]
    (tmp_path / "a.csv").touch()
    KRIGING.run(KRIGING.layer(1000 + VALUES), OUTPUT=raster, OUTPUT_SD=None, UNIT="ppb")
    assert core.QgsMapLayerLegendUtils.legendNodeUserLabel(node, 0) == "v estimate, in ppb"
    reopened = core.QgsRasterLayer(raster)
    assert reopened.renderer().classificationMin() > 1000
    layer = core.QgsVectorLayer(AREAS.run(OUTPUT=str(table))["OUTPUT"])
    assert all(layer.renderer().symbolForValue(appended) for appended in (-900.0, 900.0))


def test_a_layer_that_is_appended_to_keeps_its_place(tmp_path, project):
    path = AREAS.run(OUTPUT=str(tmp_path / "a.gpkg"))["OUTPUT"]
    layer, appending = (
        project.addMapLayer(core.QgsVectorLayer(path)),
        core.QgsProcessingOutputLayerDefinition(path),
    )
    appending.setRemappingDefinition(core.QgsRemappingSinkDefinition())
    load(AREAS, OUTPUT=appending)
    assert layer.featureCount() == 72 and not project.layerTreeRoot().findGroups()


def test_a_style_that_cannot_be_saved_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(saved_styles, "apply_styles", None)
    run = AREAS.run(OUTPUT=str(tmp_path / "a.gpkg"))
    assert "could not be saved" in run.log.text and np.isfinite(run.column()).all()


def test_the_legend_of_a_series_has_its_unit_and_no_date_that_would_go_stale(project):
    (node,) = load(
        SUBJECTS[3],
        UNIT="mm",
        OUTPUT_SD=None,
        OUTPUT_TREND=None,
        OUTPUT_TREND_SD=None,
        OUTPUT_P_INCREASE=None,
    ).children()
    heading = core.QgsMapLayerLegendUtils.legendNodeUserLabel(node, 0)
    assert (
        legend(node.layer())[0].endswith("mm")
        and ("unless playing" in heading) == node.layer().temporalProperties().isActive()
    )


def test_a_series_sets_the_range_of_time(project):
    load(AREA_TRENDS, OUTPUT_SERIES=NEW)
    span = project.timeSettings().temporalRange()
    assert (span.begin().date().year(), span.end().date().year()) == (2001, 2005)


@pytest.mark.parametrize(
    ("edges", "count", "unit"),
    [
        ([datetime(year, 1, 1) for year in (2000, 2005, 2010)], 5, "Years"),
        ([datetime(2001, month, 1) for month in (2, 3, 4, 5)], 1, "Months"),
        ([datetime(2001, 1, day) for day in (1, 8, 15)], 7, "Days"),
        ([datetime(2001, 1, 1, hour) for hour in (0, 6, 12)], 6, "Hours"),
    ],
)
def test_the_step_of_an_animation(project, edges, count, unit):
    animation.show_period(project, edges)
    assert (project.timeSettings().timeStep(), project.timeSettings().timeStepUnit()) == (
        count,
        compat.TIME_UNITS[unit],
    )


def test_a_tutorial_leaves_the_users_project_alone(project, monkeypatch):
    started, told = [], []

    class Process(tutorials.QProcess):
        def startDetached(self):
            started.append((self.arguments(), self.processEnvironment().value("EAR_SPATIAL_TUTORIAL")))
            return True, 0

    monkeypatch.setattr(tutorials, "QProcess", Process)
    assert not tutorials.is_users_own(project)
    mine = project.addMapLayer(AREAS.layer())
    bar = SimpleNamespace(pushInfo=lambda *words: told.append(words))
    EarPlugin(SimpleNamespace(messageBar=lambda: bar)).open_tutorial("disease")
    assert (
        list(project.mapLayers().values()) == [mine]
        and not project.crs().isValid()
        and "new window" in told[0][1]
    )
    ((arguments, name),) = started
    assert name == "disease" and arguments[-1] == Path(core.QgsApplication.qgisSettingsDirPath()).name


def test_each_tutorial_is_on_its_tools_page_or_one_that_it_links_to(plugin):
    for tutorial in tutorials.TUTORIALS.values():
        page = (ROOT / "docs" / f"{plugin.provider.algorithm(tutorial.algorithm).page}.md").read_text(
            encoding="utf-8"
        )
        linked = [
            (ROOT / "docs" / name).read_text(encoding="utf-8")
            for name in re.findall(r"\]\(([\w-]+\.md)", page)
        ]
        assert any(f"Tutorial: {tutorial.title}**" in text for text in (page, *linked))


def test_help_is_offline_and_every_link_of_the_manual_leads_somewhere(plugin):
    def path_of(url):
        return Path(unquote(urlparse(url).path))

    assert all(
        one.helpUrl().startswith("file:") and path_of(one.helpUrl()).is_file()
        for one in plugin.provider.algorithms()
    )
    pages = {path: path.read_text(encoding="utf-8") for path in path_of(manual_url()).parent.rglob("*.html")}
    assert len(pages) > 14
    for path, text in pages.items():
        assert not re.search(r"\]\(|\*\*|\| ---|`", re.sub(r"(?s)<pre>.*?</pre>", "", text)), path
        for target, anchor in re.findall(r'(?:href|src)="([^"#]*)#?([^"]*)"', text):
            found = (path.parent / target).resolve() if target else path
            assert found.is_file() and (not anchor or f'id="{anchor}"' in pages[found]), (
                path,
                target,
                anchor,
            )
