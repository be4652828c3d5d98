"""What each covariate does, as a sentence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ..findings import Quantity, Section, between, figure
from ..results.effects import CovariateEffect
from ..results.fit import Summary

_MOST_TOLD = 20
"""Half a page. A class raster may have a hundred effects."""
_CAUTION = "Each holds any other covariates fixed. It is an association, and need not be a cause."


def _sentence(effect: CovariateEffect, row: Summary, quantity: Quantity, level: float) -> str:
    response = effect.response
    own = quantity if response.subject == "{}" else Quantity()
    written = (
        Quantity(unit="%")
        if response.is_ratio
        else Quantity(unit="percentage points")
        if own.unit == "%"
        else own
    )
    middle, low, high = (
        (100 if response.is_ratio else 1) * response.change(effect.step * one)
        for one in (row.mean, row.lower, row.upper)
    )
    subject = response.subject.format(quantity.name)
    subject += "" if response.typical is None else f", from a typical {own.amount(response.typical)}"
    cause = f"Each extra {'unit' if effect.step == 1 else figure(effect.step)} of {effect.source}"
    if effect.contrast is not None:
        cause = f"Compared with {effect.contrast[1]}, a value of {effect.contrast[0]} for {effect.source}"
    cause += f", {effect.proviso}," * bool(effect.proviso)
    if low < 0 < high:
        limits = written.amount(between(low, high))
        return f"{cause} has no clear effect on {subject}: the change is {limits} ({level:g}% interval)."
    limits = f"{level:g}% interval {written.amount(between(*sorted([abs(low), abs(high)])))}"
    doubt = limits if row.sd > 0 else "as was fixed" if row.sd == 0 else "with an unknown error"
    way = "rise" if middle > 0 else "fall"
    return f"{cause} goes with a {way} of {written.amount(abs(middle))} in {subject} ({doubt})."


def effects_section(
    effects: Sequence[CovariateEffect], rows: Mapping[str, Summary], quantity: Quantity, level: float
) -> list[Section]:
    """None without covariates."""
    text = [_sentence(one, rows[one.parameter], quantity, level) for one in effects[:_MOST_TOLD]]
    rest = f" The table of parameters has {len(effects) - len(text):,} more." * (len(effects) > len(text))
    return [Section("What each covariate does", [*text, _CAUTION + rest])] if effects else []
