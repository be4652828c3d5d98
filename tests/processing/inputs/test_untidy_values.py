"""Untidy values, through every algorithm that they can apply to.

A row of the table is a function, with the tags that an algorithm needs for the row to apply.
"""

import numpy as np
import pytest
from subjects import YEARS, Table, changed, refused, same, source_of
from toolbox import (
    VALUES,
)

TABLE, NEW = Table(), "TEMPORARY_OUTPUT"
row = TABLE.row


@row("field")
def missing_values(s, folder):
    texts = s.layer(changed(map_text(VALUES), _3="NA", _8=" ", _20=None))
    run = same(s, texts, s.layer(changed(VALUES, _3=None, _8=float("nan"), _20=None)))
    assert (
        f"{3 * (len(YEARS) if s.has('time') else 1)} feature(s) of layer have a missing value" in run.log.text
    )
    assert not s.has("predicts") or np.all(s.answer(run) > 12)


def map_text(values, form="{:.2f}"):
    return [form.format(value) for value in values]


@row("field")
def numbers_as_text(s, folder):
    values = 100 * VALUES + 0.5
    grouped = map_text(values, "{:,.1f}")
    for texts in (
        [t.translate(str.maketrans(",.", ".,")) for t in grouped],
        [f" {t.replace(',', ' ')} " for t in grouped],
    ):
        same(s, s.layer(texts), s.layer(values))
    limit = "<0.5.1" if s.name in ("smoothareas", "krigepoints") or "spacetime" in s.name else "<0.5"
    refused(s, [repr(limit), "feature 5"], s.layer(changed(map_text(VALUES), _4=limit)))
    refused(s, ["'1,234' is ambiguous", "feature 1"], s.layer(["1,234", *map(str, range(35))]))


@row("field")
@row("grid")
def sentinel(s, folder):
    assert "-9999" in "".join(
        s.run(source_of(s, folder, changed(VALUES, _1=-9999.0, _30=-9999.0))).log.warnings
    )


@row("field")
@row("grid")
def constant_or_too_few(s, folder):
    refused(s, ["constant"], source_of(s, folder, [7.0] * 36))
    refused(s, ["Too few"], source_of(s, folder, [1.0, *[np.nan] * 35]))


@row("vector")
def empty_layer(s, folder):
    layer = s.layer()
    layer.dataProvider().truncate()
    refused(s, ["layer is empty"], layer)


@row("field")
@row("grid")
def wild_scales(s, folder):
    plain = s.answer(s.run(source_of(s, folder, VALUES)))
    unitless = s.name in ("autocorrelation", "localclusters")
    for scale in (1e-9, 1e12):
        found = s.answer(s.run(source_of(s, folder, scale * VALUES), scale=scale))
        np.testing.assert_allclose(found / (1 if unitless else scale), plain, rtol=1e-4)


@row("covariates")
def untidy_covariates(s, folder):
    x = np.random.default_rng(0).standard_normal(36)
    columns = {
        "x": x,
        "twice": 2 * x,
        "wild": 1e9 * x + 1e11,
        "soil": ["clay", "sand", "löss"] * 12,
        "holed": changed(x, _2=None),
    }
    columns.update({kind: [float(name == kind) for name in columns["soil"]] for kind in ("sand", "löss")})
    layer = s.layer(columns=columns)
    np.testing.assert_allclose(
        *(s.answer(s.run(layer, COVARIATES=names)) for names in (["soil", "wild"], ["sand", "löss", "x"])),
        rtol=1e-4,
    )
    refused(s, ["x and twice", "collinear"], layer, COVARIATES=["x", "soil", "twice"])
    run = s.run(layer, COVARIATES=["holed"])
    assert "no value for the covariate holed" in run.log.text
    assert not s.has("keeps") or np.isnan(s.answer(run)).tolist() == [index == 2 for index in range(36)]


@row("transform")
def log_of_zero(s, folder):
    count = 2 * (len(YEARS) if s.has("time") else 1)
    refused(
        s,
        [f"found {count}", "the Automatic transform"],
        source_of(s, folder, changed(VALUES, _1=0.0, _2=-1.0)),
        TRANSFORM=1,
    )


@row("bayes")
def negative_predictions(s, folder):
    values = np.where(np.arange(36) % 6 < 3, 0.01, 50.0)
    if s.name == "fillgaps":
        values[[1, 7, 13]] = np.nan
    priors = s.priors.replace("theta = 1.5", "theta = 4").replace("_theta = 1", "_theta = 4").format(300, 5)
    assert "Automatic transform" in "".join(s.run(source_of(s, folder, values), PRIORS=priors).log.warnings)


@row("bayes", only=("smoothareas", "krigepoints", "spacetimeareas"))
def untidy_counts(s, folder):
    cases, people = VALUES.round(), [100.0] * 36
    options = {"FAMILY": 1, "EXPOSURE": "n", "RATE_PER": 100}
    run = s.run(
        s.layer(changed(cases, _1=0.0, _5=2.5), columns={"n": changed(people, _1=0.0, _2=0.0)}),
        scale=0.05,
        **options,
    )
    assert "fractional" in run.log.text and "cases but zero exposure" in run.log.text
    assert np.all(np.abs(s.answer(run) - 20) < 9)
    assert s.name != "smoothareas" or run.cells("ear_raw")[:2] == [cases[0], None]
    for family, bad, words in (
        (1, -1.0, "negative"),
        (2, 2.5, "whole numbers"),
        (2, 101.0, "above the number of trials"),
    ):
        refused(
            s,
            [words, "feature 4"],
            s.layer(changed(cases, _3=bad), columns={"n": people}),
            **{**options, "FAMILY": family},
        )
    assert "look like counts" in s.run(s.layer(cases % 5)).log.text


@row("keeps")
def output_names_taken(s, folder):
    taken = {name: [1.0] * 36 for name in ("ear_mean", "ear_level", "ear_sim", "ear_lisa")}
    run = s.run(s.layer(columns=taken), OUTPUT=str(folder / "out.shp"))
    names = run.layer().fields().names()
    assert all(set(run.cells(name)) == {1} for name in taken) and sum(
        name.endswith("_2") for name in names
    ) == len(names) - 3 - len(taken)


@pytest.mark.usefixtures("plugin")
@pytest.mark.parametrize("check, subject", TABLE)
def test_untidy_input(check, subject, tmp_path):
    check(subject, tmp_path)
