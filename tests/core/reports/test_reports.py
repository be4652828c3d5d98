"""A report's numbers, colours, maps and sentences say what the fit found."""

import base64
import re
import struct
import zlib

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.findings import Map, MapFrame, Quantity, between, figure, percent
from ear_spatial.ear_plugin.reports.effects import effects_section
from ear_spatial.ear_plugin.reports.maps import draw_map
from ear_spatial.ear_plugin.reports.scales import FAINTEST_OPACITY, Scale
from hypothesis import given, settings
from hypothesis import strategies as st

QUICK = ear.Settings("quick")
GRAPH = ear.Graph.from_grid((8, 8))
X, NOISE = np.random.default_rng(0).standard_normal((2, 64))


def number(words):
    return float(words.replace(",", ""))


@settings(max_examples=300)
@given(st.floats(-15, 15), st.sampled_from([-1, 1]), st.integers(2, 6))
def test_a_figure_keeps_its_digits_and_has_one_form(log_size, sign, digits):
    value = sign * 10**log_size
    words = figure(value, digits)
    assert number(words) == pytest.approx(value, rel=0.51 * 10 ** (1 - digits))
    assert re.fullmatch(r"-?\d{1,3}(,\d{3})*(\.\d*[1-9])?(e[-+]\d+)?", words)


def test_figures_at_the_edges():
    assert [figure(x) for x in (0.0, -0.0, 999.7, 2714.2, 8.7e-5, np.nan)] == [
        "0",
        "0",
        "1,000",
        "2,714",
        "0.000087",
        "–",
    ]
    assert between(3.0251, 3.0432).split() == ["3.0251", "to", "3.0432"]
    assert [percent(x) for x in (0, 0.001, 0.5, 0.9999, 1)] == ["0%", "under 1%", "50%", "over 99%", "100%"]


SAMPLES = {
    "normal": lambda z: z,
    "skewed": lambda z: np.exp(2 * z),
    "mostly zero": lambda z: np.maximum(z - 1, 0),
    "far from zero": lambda z: 1e6 + z,
    "constant": lambda z: 0 * z + 3,
    "zero": lambda z: 0 * z,
    "one apart": lambda z: 1.0 * (z == z.max()),
}


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.sampled_from(["mean", "diverging", "ratio", "probability"]),
    st.sampled_from(list(SAMPLES)),
    st.floats(-9, 9),
    st.integers(0, 9),
)
def test_a_scale_rises_and_marks_each_end_that_is_passed(kind, sample, log_unit, seed):
    values = 10**log_unit * SAMPLES[sample](np.random.default_rng(seed).standard_normal(500))
    ramp, classes = Scale.ramp(kind.replace("ratio", "mean"), values), Scale.classes(kind, values)
    assert (
        np.all(np.diff(ramp.stops) > 0) and np.all(np.diff(classes.stops) > 0) and 3 <= len(ramp.stops) <= 9
    )
    width = np.ptp(ramp.stops)
    assert [number(mark.lstrip("≤≥ ")) for mark in ramp.marks] == pytest.approx(ramp.stops, abs=1e-3 * width)
    assert ramp.marks[-1].startswith("≥") == (values.max() > ramp.stops[-1] + 1e-4 * width)
    assert ramp.marks[0].startswith("≤") == (values.min() < ramp.stops[0] - 1e-4 * width)
    assert np.isfinite(ramp.opacity(values, np.abs(values) / 10)).all()


def test_skewed_values_use_the_whole_ramp():
    values = np.exp(np.random.default_rng(0).standard_normal(5000))
    assert 25 < np.median(Scale.ramp("mean", values).shades(values, 100)) < 65


def test_on_a_log_scale_a_hot_spot_fades_no_more_than_the_rest():
    values = np.exp(3 * np.linspace(-1, 1, 200))
    ramp = Scale.ramp("mean", values)
    assert ramp.power == 0 and np.ptp(ramp.opacity(values[20:], values[20:])) < 1e-12
    assert ramp.opacity(values[99:101], np.array([0, 100])).tolist() == [1, FAINTEST_OPACITY]


def test_a_map_shows_each_site_in_its_colour():
    sites, values = np.array([[0, 1, 2], [-1, 2, 3]]), np.array([0.0, 1.0, 0.5, np.nan])
    png = base64.b64decode(
        re.search('base64,([^"]+)', draw_map(Map("p", "probability", values, MapFrame(sites, np.asarray))))[1]
    )
    chunks, at = {}, 8
    while at < len(png):
        (length,) = struct.unpack_from(">I", png, at)
        chunks[png[at + 4 : at + 8]], at = png[at + 8 : at + 8 + length], at + length + 12
    pixels = np.frombuffer(zlib.decompress(chunks[b"IDAT"]), np.uint8).reshape(2, 4)[:, 1:]
    colours = [["#" + chunks[b"PLTE"][3 * x : 3 * x + 3].hex() for x in line] for line in pixels.tolist()]
    low, high = Scale.ramp("probability", values[:3]).colours(2)
    assert (
        colours[0][:2] == [low, high]
        and colours[0][2] == colours[1][1]
        and colours[1][::2] == ["#ffffff"] * 2
    )


def told(values, covariates, **options):
    fit = ear.smooth_areas(values, GRAPH, covariates=covariates, settings=QUICK, **options).fit
    sentences = effects_section(fit.effects, fit.parameters(), Quantity("zinc", "ppm"), 95)[0].text
    return [" ".join(sentence.split()) for sentence in sentences], fit


def test_an_effect_is_told_in_the_units_of_both():
    (sentence, _), fit = told(50 - 3 * X + NOISE, {"depth": 100 * X})
    assert sentence.startswith(
        f"Each extra 100 of depth goes with a fall of {figure(-100 * fit.parameters()['depth'].mean)} "
        "ppm in zinc"
    )


def test_on_a_log_scale_an_effect_is_a_percentage():
    (sentence, _), fit = told(np.exp(0.7 * X + NOISE / 10), {"trend": X}, transform="log")
    assert f"a rise of {figure(100 * np.expm1(fit.parameters()['trend'].mean))}% in zinc" in sentence


def test_on_another_scale_an_effect_is_from_a_typical_value():
    values = (10 + X + NOISE / 10) ** 2
    (sentence, _), _ = told(values, {"x": X}, transform="sqrt")
    rise, typical = map(
        number, re.search(r"rise of (\S+) ppm in zinc, from a typical (\S+)", sentence).groups()
    )
    # The slope's standard error is 0.1 / 8, which is 0.26 on the scale of the data.
    assert rise == pytest.approx(2 * np.sqrt(typical) + 1, abs=1)


def test_categories_flags_and_what_does_nothing():
    soil, flag = np.where(X > 0, "sand", "clay"), 1.0 * (np.arange(64) % 20 == 0)
    sentences, _ = told(5 * (X > 0) + np.where(flag, 0, NOISE), {"soil": soil, "flag": flag})
    assert sentences[0].startswith("Compared with clay, a value of sand for soil goes with a rise")
    assert sentences[1].startswith("Each extra unit of flag has no clear effect")


@pytest.mark.slow
def test_a_hurdle_tells_of_presence_and_of_abundance():
    counts = np.where(X + NOISE > -0.5, 1 + np.random.default_rng(1).poisson(np.exp(1 + X)), 0)
    sentences, _ = told(counts, {"x": X}, family="hurdle_poisson", inference="ml")
    assert "the odds of any zinc" in sentences[0] and "the rate of zinc where there is any" in sentences[1]


@pytest.mark.parametrize("ratio", [1, 3])
def test_the_fitted_variogram_is_the_models(ratio):
    """Along a transect every pair has one direction, which is that of the longest range."""
    rng = np.random.default_rng(0)
    points = np.column_stack([np.zeros(80), 1000 * rng.random(80)])
    priors = f"range = 100; nugget = 1; partial_sill = 4; anisotropy_ratio = {ratio}; anisotropy_angle = 0"
    kriging = ear.krige_points(
        points, rng.standard_normal(80), model="exponential", settings=ear.Settings(priors=priors)
    )
    _, line, dots, _ = kriging.fit.variogram()[0].charts[0].series
    assert line.y == pytest.approx(5 - 4 * np.exp(-line.x / 100 / np.sqrt(ratio)), rel=1e-4)
    assert np.mean(dots.y) == pytest.approx(1, abs=0.35)
