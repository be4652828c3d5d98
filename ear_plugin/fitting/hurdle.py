"""A hurdle model is two independent fits, of presence and of abundance, reported as one."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..arrays import Array
from ..inference.posterior import Posterior
from ..model.settings import Settings
from ..results.fit import Fit

Entry = TypeVar("Entry")
_PRESENCE = "presence_"
"""The prefix of the parameters of presence. Those of abundance have none."""
_LABELS = ("Presence", "Abundance")
_SEED_OFFSET = 10**6
"""Added to the seed of presence, so that the draws of the two parts are independent."""


def settings_for_parts(count: int, settings: Settings) -> list[Settings]:
    """The settings for each of a model's ``count`` linear predictors: one, or two for a hurdle model.

    Presence and abundance each get their own priors, their own seed and half of the progress bar.
    """
    if count == 1:
        return [settings]
    presence_priors = []
    abundance_priors = []
    for statement in map(str.strip, re.split(r"[;\n]", settings.priors)):
        if statement.startswith(_PRESENCE):
            presence_priors.append(statement.removeprefix(_PRESENCE))
        else:
            abundance_priors.append(statement)
    first_half, second_half = settings.monitor.split(2)
    presence_seed = settings.seed + _SEED_OFFSET
    return [
        replace(settings, monitor=first_half, priors=";".join(presence_priors), seed=presence_seed),
        replace(settings, monitor=second_half, priors=";".join(abundance_priors)),
    ]


def join_fits(fits: list[Fit]) -> Fit:
    """Combine the fits of presence and of abundance into one. A single fit is returned as it is."""
    if len(fits) == 1:
        return fits[0]
    presence, abundance = fits

    sections = []
    verdicts = []
    for label, fit in zip(_LABELS, fits):
        for section in fit.checks:
            sections.append(replace(section, title=f"{label}: {section.title}"))
        for verdict in fit.verdicts:
            name = f"{label}: {verdict.name}"
            verdicts.append(replace(verdict, name=name, finding=f"{label}: {verdict.finding}"))

    effects = []
    for fit, prefix, subject in ((presence, _PRESENCE, "any {}"), (abundance, "", "{} where there is any")):
        for effect in fit.effects:
            response = replace(effect.response, subject=effect.response.subject.format(subject))
            effects.append(replace(effect, parameter=prefix + effect.parameter, response=response))

    facts = dict(presence.facts)
    for name in ("Log likelihood", "AIC"):
        if name in facts and name in abundance.facts:
            facts[name] = f"{facts[name]} for presence, and {abundance.facts[name]} for abundance"

    # The likelihood is the product of the two parts', so their information criteria add up.
    criteria = {name: presence.criteria[name] + value for name, value in abundance.criteria.items()}
    distinct_notes = tuple(dict.fromkeys(presence.notes + abundance.notes))
    return Fit(
        _join_posteriors(presence.posterior, abundance.posterior),
        abundance.space,
        facts,
        distinct_notes,
        checks=tuple(sections),
        criteria=criteria,
        effects=tuple(effects),
        verdicts=tuple(verdicts),
        sampled_ranges=presence.sampled_ranges,
    )


def _join_posteriors(presence: Posterior, abundance: Posterior) -> Posterior:
    """Pair up the draws of the two parts. They are independent, so any pairing is valid.

    The result has as many draws as the longer part, in one chain unless both parts have several. Its scores
    are those of abundance alone.
    """
    chain_count = min(len(presence.scores), len(abundance.scores))
    length = max(presence.draws["intercept"].size, abundance.draws["intercept"].size) // chain_count
    draws = {
        name: _stretched(chains, chain_count, length)
        for name, chains in _join_tables(presence.draws, abundance.draws).items()
    }
    # Under maximum likelihood, the scores are the estimate's and not draws.
    scores = abundance.scores if abundance.estimates else _stretched(abundance.scores, chain_count, length)
    checks = [
        replace(check, finding=f"{label}: {check.finding}", warning=f"{label}: {check.warning}")
        for label, posterior in zip(_LABELS, (presence, abundance))
        for check in posterior.checks
    ]
    return Posterior(
        method=" and ".join(dict.fromkeys([presence.method, abundance.method])),
        scores=scores,
        draws=draws,
        diagnostics=_join_tables(presence.diagnostics, abundance.diagnostics),
        checks=tuple(checks),
        estimates=_join_tables(presence.estimates, abundance.estimates),
    )


def _join_tables(presence: dict[str, Entry], abundance: dict[str, Entry]) -> dict[str, Entry]:
    prefixed = {_PRESENCE + name: entry for name, entry in presence.items()}
    return {**prefixed, **abundance}


def _stretched(draws: Array, chain_count: int, length: int) -> Array:
    """Rearrange chain × draw × … into so many chains, and repeat draws evenly to reach this ``length``."""
    own_length = draws.shape[0] * draws.shape[1] // chain_count
    chains = draws.reshape(chain_count, own_length, *draws.shape[2:])
    return chains[:, np.arange(length) * own_length // length]
