"""Charts are well-formed SVG, with their data where the axes say."""

from xml.etree import ElementTree

import numpy as np
import pytest
from ear_spatial.ear_plugin.findings import Chart, ChartSeries
from ear_spatial.ear_plugin.reports.plots import _Axis, draw_chart
from hypothesis import given, settings
from hypothesis import strategies as st


def parsed(*series, title="A <title> & more"):
    return ElementTree.fromstring(draw_chart(Chart(title, "x", "y", series)))


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.floats(-12, 12), st.floats(-6, 1), st.sampled_from([-1, 1]), st.integers(3, 7))
def test_ticks_are_few_distinct_and_say_their_value(log_size, log_width, sign, most):
    low = sign * 10**log_size
    axis = _Axis.around([[low, low + 10 ** (log_size + log_width)]])
    ticks = axis.ticks(most)
    assert 1 <= len(ticks) == len(set(ticks.values())) <= most + 1
    for value, words in ticks.items():
        assert float(words.replace(",", "")) == pytest.approx(value, abs=1e-3 * (axis.high - axis.low))


def test_a_point_lies_at_its_ticks():
    chart = parsed(ChartSeries("points", [0, 10, 20], [300, 100, 200]))
    labels = {one.text: one for one in chart.iter("text")}
    x, y = map(float, chart.find("path").get("d").split("M")[3][:-2].split(","))
    assert x == float(labels["20"].get("x")) and y == pytest.approx(
        float(labels["200"].get("y")) - 4, abs=0.11
    )
    assert chart.find("title").text == "A <title> & more"


@pytest.mark.parametrize("kind", ["line", "guide", "points", "bars", "band"])
@pytest.mark.parametrize("y", [[], [5, 5, 5], [np.nan] * 3, [1, np.inf, 2], [0, 0, 0]])
def test_awkward_data_are_drawn_without_them(kind, y):
    text = ElementTree.tostring(parsed(ChartSeries(kind, np.arange(len(y)), y, "label", y)), "unicode")
    assert "nan" not in text and "inf" not in text and "label" in text


def test_a_line_breaks_at_a_gap():
    assert parsed(ChartSeries("line", range(5), [1, 2, np.nan, 2, 1])).find("path").get("d").count("M") == 2
