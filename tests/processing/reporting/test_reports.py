"""What a report tells a client, and that it reads well in a real browser."""

import json
import re
import subprocess
from html import escape, unescape

import numpy as np
import pytest
from ear_spatial.processing_algorithms.framework.record import RunRecord
from ear_spatial.processing_algorithms.layers.reading.grid import Grid
from ear_spatial.processing_algorithms.layers.styling.styles import Style
from ear_spatial.processing_algorithms.reporting.frames import raster_frame
from ear_spatial.processing_algorithms.reporting.rasters import RasterOverview
from qgis import core
from subjects import ON_AREAS, SUBJECTS, refused, source_of
from toolbox import POINTS, SQUARES, VALUES, Run, data, make_layer, make_raster, square

pytestmark = pytest.mark.usefixtures("plugin")
NEW = "TEMPORARY_OUTPUT"
AREAS, KRIGING = SUBJECTS[:2]


def words(run):
    return " ".join(unescape(re.sub(r"(?s)<svg.*?</svg>|<style.*?</style>|<[^>]+>", " ", run.report)).split())


def repeated(run):
    """The name and the parameters in the report's call."""
    call = unescape(re.search(r"(?s)<pre>processing\.run(.*)</pre>", run.report)[1])
    name, parameters = eval(call, vars(core))
    return Run(name.removeprefix("ear:"), **{**parameters, "OUTPUT_REPORT": None})


@pytest.mark.parametrize(
    "subject", [s for s in SUBJECTS if s.has("bayes") or s.has("report")], ids=lambda s: s.name
)
def test_a_report_opens_with_the_answer_and_ends_with_a_call_that_repeats_it(subject, tmp_path, project):
    source = source_of(subject, tmp_path, VALUES)
    if not subject.has("grid"):
        project.addMapLayer(source)
    run = subject.run(source, OUTPUT_REPORT=NEW, **{"THRESHOLD": 20} if subject.has("bayes") else {})
    headings, opening = re.findall("<h2[^>]*>(.*?)</h2>", run.report), run.report.split("<h2")[0]
    assert "could not be" not in run.report and not re.search(r"\b(nan|inf|None\.)\b", words(run))
    assert headings[-3:] == ["Methods", "Inputs and settings", "To repeat this run"] and "EPSG:3857" in words(
        run
    )
    assert ("<figure>" in opening) == (subject.name not in ("variogram", "comparemodels"))
    if subject.has("bayes"):
        assert headings[0] == "Findings" and headings[-4] == "Diagnostics" and "(SD)" in opening
        assert "above 20" in words(run).split("How far")[0]
    np.testing.assert_array_equal(subject.answer(repeated(run)), subject.answer(run))


def test_the_call_keeps_a_selection_a_filter_and_text_files(tmp_path, project):
    (tmp_path / "a.csv").write_text(
        "wkt;v\n" + "".join(f"{shape};{value}\n" for shape, value in zip(SQUARES, VALUES))
    )
    address = f"{(tmp_path / 'a.csv').as_uri()}?delimiter=;&wktField=wkt&crs=EPSG:3857"
    layer = project.addMapLayer(core.QgsVectorLayer(address, "table", "delimitedtext"))
    layer.setSubsetString("v > 17")
    layer.selectByIds([feature.id() for feature in layer.getFeatures()][:20])
    selection = core.QgsProcessingFeatureSourceDefinition(layer.id(), True)
    for source, count in ((layer, np.sum(VALUES > 17)), (selection, 20)):
        run = AREAS.run(source, OUTPUT_REPORT=NEW)
        assert "where v > 17" in words(run) and len(run.column()) == count
        np.testing.assert_array_equal(repeated(run).column(), run.column())


@pytest.mark.parametrize(
    "address",
    ["postgres://dbname='d' user='u' password='se cret' table=\"t\"", "PG:dbname=d password=secret"],
)
def test_a_report_holds_no_password(plugin, address):
    record = RunRecord.take(
        plugin.provider.algorithm("smoothareas"), {"INPUT": address}, core.QgsProcessingContext()
    )
    assert "cret" not in str(record) and "dbname" in record.arguments["INPUT"]


@pytest.fixture(scope="module")
def disease(plugin):
    rates = {"FAMILY": 1, "EXPOSURE": "BIR74", "RATE_PER": 1000, "COVARIATES": ["NWPROP74"]}
    return Run("smoothareas", INPUT=data("nc_sids.gpkg"), FIELD="SID74", OUTPUT_REPORT=NEW, **rates)


def test_the_disease_report_names_the_hot_spots_and_the_population(disease):
    high = np.array(disease.cells("NAME"))[disease.column("ear_exceed") >= 0.95]
    table = re.search(r"(?s)<h3>Surely above.*?</table>", disease.report)[0]
    assert set(re.findall(r"<tr><td>(.*?)</td>", table)) == set(high) and "Anson" in high
    assert f"{len(high)} are surely above the overall rate of 2.02 per 1,000 BIR74: Anson" in words(disease)
    assert "with BIR74 as the exposure" in words(disease) and "Each extra 0.1 of NWPROP74" in words(disease)


def test_areas_and_wild_values_are_named_by_the_chosen_field():
    layer = make_layer(
        SQUARES,
        v=np.append(900, VALUES[1:]),
        town=["same"] * 36,
        code=[f"c{n}" for n in range(36)],
        other=[f"o{n}" for n in range(36)],
    )
    run = Run("smoothareas", INPUT=layer, FIELD="v", NAME_FIELD="other", OUTPUT_REPORT=NEW)
    assert "o0 (feature 1) is 900" in words(run) and f"in o{run.column().argmax()}." in words(run)
    assert '<a href="#warnings">' in run.report.split("<figure>")[0] and 'id="warnings"' in run.report
    refused(AREAS, ["no field 'absent'"], NAME_FIELD="absent")


def test_a_category_is_not_taken_for_a_name():
    columns = {"ethnicity": list("ABCDEF" * 6), "code": [f"E{n:05}" for n in range(36)]}
    run = AREAS.run(
        AREAS.layer(columns={**columns, "label": [f"Parish {n}" for n in range(36)]}), OUTPUT_REPORT=NEW
    )
    assert "Names are from the field label" in words(run)


def test_a_trend_says_that_it_is_what_the_covariates_leave():
    layer = make_layer(
        SQUARES * 3,
        id=list(range(36)) * 3,
        year=np.repeat([1, 2, 3], 36),
        v=np.tile(VALUES, 3),
        x=np.arange(108.0) % 7,
    )
    run = SUBJECTS[2].run(layer, COVARIATES=["x"], OUTPUT_REPORT=NEW)
    assert "Findings These trends are what is left after allowing for x" in words(
        run
    ) and "in area " in words(run)


def test_each_figure_of_a_total_has_its_own_unit():
    downscale = next(subject for subject in SUBJECTS if subject.name == "downscale")
    run = downscale.run(QUANTITY=1, UNIT="people", THRESHOLD=5, OUTPUT_REPORT=NEW)
    assert "above 5 people per cell" in words(run) and re.search(
        r"\(RMSE\) of v was \S+ people\.", words(run)
    )


def test_a_filter_is_not_taken_for_a_secret(plugin):
    address = "a.gpkg|subset=token='a' AND password='b'"
    record = RunRecord.take(
        plugin.provider.algorithm("smoothareas"), {"INPUT": address}, core.QgsProcessingContext()
    )
    assert record.arguments["INPUT"] == repr(address)


def test_the_ground_above_a_threshold_is_true_area(tmp_path):
    """At 60° north Web Mercator makes areas four times too large."""
    path = make_raster(tmp_path / "a.tif", VALUES.reshape(6, 6), (0, 1000, 0, 8399738 + 3000, 0, -1000))
    run = Run(
        "smoothraster", INPUT=path, THRESHOLD=20, PRIORS=ON_AREAS.format(3, 1), MODEL=0, OUTPUT_REPORT=NEW
    )
    share, area = map(float, re.search(r"Expect (\d+)% \((\S+) ha\)", words(run)).groups())
    expected = run.raster("OUTPUT_EXCEEDANCE").mean()
    # The sphere is within 0.6% of the ellipsoid's area there.
    assert share == pytest.approx(100 * expected, abs=0.51) and area == pytest.approx(
        900 * expected, rel=0.01
    )


def test_cells_in_degrees_count_by_their_area():
    overview = RasterOverview(
        Grid((-180, 1, 0, 90, 0, -1), (180, 360), core.QgsCoordinateReferenceSystem("EPSG:4326"))
    )
    overview.add("north of 30°", Style("mean", ""), np.repeat(1.0 * (np.arange(180) < 60), 360))
    assert overview.mean("north of 30°") == pytest.approx(0.25, abs=1e-3)


def test_an_overview_does_not_depend_on_the_tiles():
    grid, values = (
        Grid((0, 1, 0, 0, 0, -1), (2500, 7), core.QgsCoordinateReferenceSystem()),
        np.arange(17500.0).reshape(2500, 7),
    )
    overview = RasterOverview(grid)
    for window in (
        (rows, columns)
        for rows in (slice(0, 1001), slice(1001, 2500))
        for columns in (slice(0, 4), slice(4, 7))
    ):
        overview.add("v", Style("mean", ""), values[window], window)
    np.testing.assert_array_equal(overview.values["v"], values[::3, ::3])
    assert overview.extremes["v"] == [0, 17499]


@pytest.mark.parametrize(
    ("transform", "north_west"),
    [((0, 1, 0, 0, 0, -1), 0), ((0, 1, 0, 0, 0, 1), 2), ((0, 0, -1, 0, -1, 0), 2), ((0, -1, 0, 0, 0, -1), 1)],
)
def test_a_map_has_north_up(transform, north_west):
    frame = raster_frame(
        Grid(transform, (2, 2), core.QgsCoordinateReferenceSystem()), np.ones((2, 2), dtype=bool)
    )[1]
    assert frame.sites[0, 0] == north_west and frame.pixel_metres is None


def test_one_region_is_told_of_as_one():
    farm = make_layer([square(0, 0, 300)], name="farms", farm=["Home"])
    run = KRIGING.run(REGIONS=farm, THRESHOLD=1, OUTPUT_REPORT=NEW)
    assert f"The estimate of v in Home is {run.column(key='OUTPUT_REGIONS')[0]:.3g}," in words(run)
    assert "The area is surely above 1." in words(run) and "100% of the ground is above 1." in words(run)


def test_targets_and_regions_have_findings_with_no_raster():
    run = KRIGING.run(
        OUTPUT=None,
        OUTPUT_SD=None,
        TARGETS=make_layer(POINTS[:3], name="wells", well=["A", "B", "C"]),
        REGIONS=make_layer([square(0, 0, 300), square(300, 300, 300)], name="farms", farm=["Low", "High"]),
        THRESHOLD=1,
        OUTPUT_REPORT=NEW,
    )
    assert "All 3 points are surely above 1" in words(run) and "In farms" in words(run)
    assert "All 2 areas are surely above 1" in words(run) and "Fitted and empirical variogram" in run.report


_MEASURE = """
const page = frames[0].document, all = (query) => [...page.querySelectorAll(query)];
const lines = (cell) => {
  const range = page.createRange();
  range.selectNodeContents(cell);
  return new Set([...range.getClientRects()].map((box) => Math.round(box.top))).size;
};
const labels = all("svg text").filter((one) => one.textContent);
const pictures = all("image").map((one) => Object.assign(new Image(), {src: one.getAttribute("href")}));
Promise.all(pictures.map((one) => new Promise((done) => (one.onload = one.onerror = done)))).then(() => {
  document.title = JSON.stringify({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    wrapped: all("td.number").filter((cell) => lines(cell) > 1).length,
    numbers: all("td.number").length,
    least_text: Math.min(...labels.map((one) => one.getBoundingClientRect().height)),
    pictures: pictures.map((one) => one.naturalWidth),
    first_map: all("figure")[0].getBoundingClientRect().top,
  });
});
"""


@pytest.mark.slow
def test_a_report_reads_on_a_phone_and_prints(disease, tmp_path):
    """Chromium's window cannot be as narrow as a phone, but a frame can."""
    page = tmp_path / "phone.html"
    loading = f'srcdoc="{escape(disease.report)}" onload="{escape(_MEASURE)}"'
    frame = f'<iframe width="360" height="640" {loading}></iframe>'
    page.write_text(f'<!DOCTYPE html><meta charset="utf-8">{frame}', encoding="utf-8")
    quiet = [
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    browser = [
        "chromium",
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        f"--user-data-dir={tmp_path / 'profile'}",
        *quiet,
    ]

    def opened(*arguments):
        return subprocess.run(
            [*browser, *arguments], capture_output=True, text=True, timeout=120, check=True
        ).stdout

    seen = json.loads(
        unescape(
            re.search(
                "<title>(.*?)</title>", opened("--virtual-time-budget=5000", "--dump-dom", page.as_uri())
            )[1]
        )
    )
    assert seen["overflow"] == seen["wrapped"] == 0 and seen["numbers"] > 50
    assert seen["least_text"] >= 9 and seen["first_map"] < 320 and seen["pictures"] == [900] * 4
    opened(f"--print-to-pdf={tmp_path / 'a.pdf'}", f"file://{disease['OUTPUT_REPORT']}")
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "a.pdf").read_bytes())) <= 7
    assert not re.search(r'(src|href)="(?!data:|#)', disease.report)
