"""Laboratory flags within a value, qualifiers of yes and no, and limits that are written as negative."""

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.text.numbers import parse_numbers
from ear_spatial.ear_plugin.text.qualifiers import look_like_negated_limits
from ear_spatial.ear_plugin.text.readings import read_values

VALUES = np.array([0.5, 3.1, 0.5, 7.2, 1.0, 2.4, 9.9, 4.0])
IS_LIMIT = np.array([1, 0, 1, 0, 1, 0, 0, 0], dtype=bool)


def test_a_flag_on_a_measured_value_changes_nothing():
    found = read_values(["5.2 J", "5.2J", "5.2 J+", "5.2 (J)", "5.2 B", "5.2 UJ", "<5.2 J"])
    np.testing.assert_array_equal(found.measured, [5.2] * 5 + [np.nan] * 2)
    assert parse_numbers(["5,2 J", "3,1"]).tolist() == [5.2, 3.1]
    with pytest.raises(ear.InputError, match="5.2 R"):
        read_values(["5.2 R"])


@pytest.mark.parametrize(
    "limit, measured",
    [
        (True, False),
        ("TRUE", "FALSE"),
        ("Y", "N"),
        ("N", "Y"),
        (1, 0),
        (0.0, 1.0),
        ("yes", None),
        (False, True),
    ],
)
def test_yes_or_no_may_mean_censored_or_detected(limit, measured):
    found = read_values(VALUES, [limit if one else measured for one in IS_LIMIT])
    np.testing.assert_array_equal(found.lower == -np.inf, IS_LIMIT)
    assert len(found.notes) == 1 and "The 3 values where" in found.notes[0] and "below" in found.notes[0]


def test_yes_at_a_ceiling_is_a_lower_limit_and_no_yes_is_no_limit():
    found = read_values(np.where(IS_LIMIT, 100, VALUES), IS_LIMIT)
    np.testing.assert_array_equal(found.upper == np.inf, IS_LIMIT)
    found = read_values(VALUES, ["N"] * 8)
    assert not found.censored.any() and not found.notes


def test_real_negative_values_are_not_taken_for_limits():
    rng = np.random.default_rng(0)
    assert look_like_negated_limits(np.append([-5] * 4 + [-10] * 3, 5 + rng.exponential(20, 40)))
    for decimals in (0, 1, 3):
        for mean in (0, 3, 6, 10):
            for count in (300, 7000):
                assert not look_like_negated_limits(rng.normal(mean, 3, count).round(decimals))
    logs_with_a_floor = np.append([-0.3] * 12 + [-0.28, -0.14], 0.5 + rng.random(99))
    assert not look_like_negated_limits(logs_with_a_floor)
    assert not look_like_negated_limits(np.append([-99] * 9, rng.exponential(20, 40)))


@pytest.mark.slow
def test_negative_limits_are_the_same_as_written_ones():
    graph, settings = ear.Graph.from_grid((2, 4)), ear.Settings("quick")
    negative = ear.smooth_areas(
        np.where(IS_LIMIT, -VALUES, VALUES), graph, negative_limits=True, settings=settings
    )
    written = ear.smooth_areas(VALUES, graph, qualifier_field=np.where(IS_LIMIT, "<", ""), settings=settings)
    np.testing.assert_array_equal(negative.prediction.mean, written.prediction.mean)
