"""The opening of each kind of report: its maps, then its findings in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import NO_BREAK, Map, Quantity, Section, between, figure, percent
from ..framework.job import Job
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from . import ground
from .ground import SURE_MEANS, Overview
from .places import Places

if TYPE_CHECKING:
    from ...ear_plugin import Prediction


def opening(maps: Sequence[Map], text: Sequence[str], parts: Sequence[Section] = ()) -> list[Section]:
    return [Section("", maps=maps), Section("Findings", text, parts=parts)]


def limit_of(job: Job, quantity: Quantity | None = None) -> str:
    """With plain spaces, as it goes into the names of layers."""
    return (
        (quantity or job.quantity).amount(figure(job.get("Double", "THRESHOLD"), 10)).replace(NO_BREAK, " ")
    )


def is_rate(job: Job) -> bool:
    """Whether a family other than the Gaussian gives rates, and not amounts or proportions."""
    return job.given("EXPOSURE") or job.family not in ("gamma", "hurdle_gamma", "beta")


def _estimated(job: Job, unit: str) -> Quantity:
    name = job.quantity.name
    return Quantity(f"the probability of {name}" if job.family == "binary" else name, unit)


def of_surface(
    job: Job,
    overview: Overview | None,
    data: Array | None = None,
    others: Sequence[Section] = (),
    *,
    has_gaps: bool = False,
    lead: Sequence[str] = (),
) -> list[Section]:
    """``data`` are the places that were measured, and ``others`` the findings at targets or in regions.

    The findings start with any ``lead``.
    """
    if overview is None or not overview.has("OUTPUT"):
        return [*opening(others[0].maps, others[0].text, others[0].parts), *others[1:]] if others else []
    is_observation = (
        job.algorithm.parameterDefinition("UNCERTAINTY") is not None
        and job.choice("UNCERTAINTY") == "observation"
    )
    quantity = _estimated(job, overview.styles["OUTPUT"].unit)
    text = [
        *lead,
        ground.range_finding(overview, quantity),
        *ground.uncertainty_finding(overview, quantity, is_observation=is_observation, has_gaps=has_gaps),
    ]
    if overview.has("OUTPUT_EXCEEDANCE"):
        text.append(f"{ground.threshold_finding(overview, limit_of(job, quantity))} {SURE_MEANS}")
    maps = overview.maps(["OUTPUT", "OUTPUT_SD", "OUTPUT_EXCEEDANCE"], data)
    return opening(maps, text, others)


def in_places(
    places: Places, prediction: Prediction, columns: Sequence[Column], reference: float | None = None
) -> Section:
    """``columns`` are those of the layer. With no threshold, rates are set beside the overall rate, and
    other values beside any ``reference``, which is their mean.
    """
    job, named = places.job, {column.name: column for column in columns}
    quantity, level, means = _estimated(job, job.quantity.unit), job.get("Double", "LEVEL"), prediction.mean
    title, overall = f"In {places.features.name}", getattr(prediction, "overall", None)
    if not np.isfinite(means).any():
        return Section(title, [f"No {places.noun} has a result."])
    shown, text = [named["ear_mean"], named["ear_sd"]], [places.range_finding(quantity, means, prediction.sd)]
    table = {
        "Estimate": means,
        f"{level:g}% interval": (named["ear_lower"].values, named["ear_upper"].values),
    }
    if overall is not None and np.isfinite(named["ear_raw"].values).any():
        table = {"Raw rate" if is_rate(job) else "As observed": named["ear_raw"].values, **table}
    if overall is not None and job.given("EXPOSURE"):
        table["Relative risk"] = named["ear_rr"].values
        text.append(f"The relative risk is the estimate over the overall rate, {quantity.amount(overall)}.")
        shown = [
            named["ear_rr"],
            Column("", prediction.sd / overall, style=Style("sd", "Its uncertainty (SD)")),
        ]
    if job.number("THRESHOLD") is not None:
        limit = limit_of(job)
    elif overall is not None:
        limit = f"the overall {'rate' if is_rate(job) else 'mean'} of {quantity.amount(overall)}"
    elif reference is not None:
        limit = f"the data's mean of {quantity.amount(reference)}"
    else:
        return Section(title, text, maps=places.maps(shown))
    chances = named["ear_exceed"].values if "ear_exceed" in named else prediction.exceedance(reference or 0.0)
    (above, below), high, _ = places.sure_findings(chances, means, f"above {limit}", "below it")
    if "ear_share" in named:
        table["Share above"] = shares = named["ear_share"].values
        ends = " to ".join(dict.fromkeys(percent(f(shares)) for f in (np.nanmin, np.nanmax)))
        text.append(
            f"Those figures are of each region's mean. Within a region, {ends} of the ground is above "
            f"{limit}."
        )
    shown += [named[name] for name in ("ear_exceed", "ear_raw") if name in named]
    tabled = places.table(f"Surely above {limit}", high, {**table, "Probability": chances})
    return Section(title, [f"{above} {SURE_MEANS}", below, *text], maps=places.maps(shown), parts=tabled)


def of_areas(
    places: Places, prediction: Prediction, columns: Sequence[Column], reference: float
) -> list[Section]:
    return of_surface(places.job, None, others=[in_places(places, prediction, columns, reference)])


def cycle_finding(sizes: Array | None, scale: Quantity) -> list[str]:
    if sizes is None or not np.isfinite(sizes).any():
        return []
    swing = scale.amount(between(2 * float(np.nanmin(sizes)), 2 * float(np.nanmax(sizes))))
    return [
        f"The trend is what a cycle leaves. From trough to peak that cycle spans {swing}, depending "
        "on the place."
    ]


def of_area_trends(
    places: Places, trend: Prediction, columns: Sequence[Column], rate: Quantity
) -> tuple[list[Map], list[str], list[Section]]:
    """The maps, the findings and the tables. ``rate`` has the unit of the trend."""
    named, level = {column.name: column for column in columns}, places.job.get("Double", "LEVEL")
    chances, interval = named["ear_p_up"].values, trend.interval(level)
    (rising, falling), high, low = places.sure_findings(chances, trend.mean, "rising", "falling")
    text = [
        f"{rising} {SURE_MEANS}",
        falling,
        places.range_finding(replace(rate, name="the trend"), trend.mean, trend.sd),
    ]
    table = {"Trend": trend.mean, f"{level:g}% interval": interval}
    tables = [
        *places.table("Rising fastest", high, {**table, "Probability": chances}),
        *places.table("Falling fastest", low, {**table, "Probability": 1 - chances}),
    ]
    return (
        places.maps([named[name] for name in ("ear_trend", "ear_tr_sd", "ear_p_up", "ear_level")]),
        text,
        tables,
    )


def of_clusters(places: Places, values: Array, classes: Column, section: Section) -> list[Section]:
    measured = Column("", values, style=Style("mean", places.job.quantity.name))
    order, words = np.argsort(-values, kind="stable"), np.array(classes.values)
    kinds = {
        "High-High": "Hot spots",
        "Low-Low": "Cold spots",
        "High-Low": "High among low",
        "Low-High": "Low among high",
    }
    rows = {name: order[words[order] == name][:: -1 if name.startswith("Low") else 1] for name in kinds}
    named = [f"{kinds[name]}: {places.listed(found)}." for name, found in rows.items() if len(found)]
    return [
        Section("", maps=places.maps([classes, measured])),
        replace(section, text=[section.text[0], *named, *section.text[1:], *filter(None, [places.key])]),
    ]
