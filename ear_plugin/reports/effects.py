"""The section of a report that describes each covariate's effect in a sentence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ..findings import Quantity, Section, between, figure
from ..results.effects import CovariateEffect
from ..results.fit import Summary

_MOST_SENTENCES = 20
"""This fills half a page. A raster of classes may have a hundred effects."""
_CAUTION = "Each holds any other covariates fixed. It is an association, and need not be a cause."


def effects_section(
    effects: Sequence[CovariateEffect], summaries: Mapping[str, Summary], quantity: Quantity, level: float
) -> list[Section]:
    """Describe the effects of the covariates on ``quantity``, in one section, or in none if there are none.

    ``summaries`` are the parameters by name, with intervals at ``level`` percent.
    """
    if not effects:
        return []
    sentences = [
        _describe_effect(effect, summaries[effect.parameter], quantity, level)
        for effect in effects[:_MOST_SENTENCES]
    ]
    closing = _CAUTION
    omitted_count = len(effects) - len(sentences)
    if omitted_count:
        closing += f" The table of parameters has {omitted_count:,} more."
    return [Section("What each covariate does", [*sentences, closing])]


def _describe_effect(effect: CovariateEffect, coefficient: Summary, quantity: Quantity, level: float) -> str:
    """Say how the response changes with one step of a covariate, with the interval of that change."""
    response = effect.response
    # Something derived from the quantity, such as its odds, does not share its unit.
    response_units = quantity if response.subject == "{}" else Quantity()
    if response.is_ratio:
        change_units = Quantity(unit="%")
    elif response_units.unit == "%":
        change_units = Quantity(unit="percentage points")
    else:
        change_units = response_units

    subject = response.subject.format(quantity.name)
    if response.typical is not None:
        subject += f", from a typical {response_units.amount(response.typical)}"
    cause = _describe_step(effect)
    change = _change_in_response(effect, coefficient.mean)
    lower = _change_in_response(effect, coefficient.lower)
    upper = _change_in_response(effect, coefficient.upper)

    if lower < 0 < upper:
        interval = change_units.amount(between(lower, upper))
        return f"{cause} has no clear effect on {subject}: the change is {interval} ({level:g}% interval)."

    if coefficient.sd > 0:
        smaller, larger = sorted([abs(lower), abs(upper)])
        uncertainty = f"{level:g}% interval {change_units.amount(between(smaller, larger))}"
    elif coefficient.sd == 0:
        uncertainty = "as was fixed"
    else:
        uncertainty = "with an unknown error"
    direction = "rise" if change > 0 else "fall"
    size = change_units.amount(abs(change))
    return f"{cause} goes with a {direction} of {size} in {subject} ({uncertainty})."


def _change_in_response(effect: CovariateEffect, coefficient: float) -> float:
    """The change for one step of the covariate: in percent for a ratio, and otherwise a difference."""
    change = effect.response.change(effect.step * coefficient)
    return 100 * change if effect.response.is_ratio else change


def _describe_step(effect: CovariateEffect) -> str:
    """The opening of an effect's sentence, which says how the covariate changes."""
    if effect.contrast is None:
        step = "unit" if effect.step == 1 else figure(effect.step)
        words = f"Each extra {step} of {effect.source}"
    else:
        category, reference = effect.contrast
        words = f"Compared with {reference}, a value of {category} for {effect.source}"
    if effect.proviso:
        words += f", {effect.proviso},"
    return words
