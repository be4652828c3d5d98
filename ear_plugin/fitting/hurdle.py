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
_PRESENCE, _HALVES = "presence_", ("Presence", "Abundance")


def settings_for_each(count: int, settings: Settings) -> list[Settings]:
    """Each part's share of the progress and of the priors."""
    if count == 1:
        return [settings]
    statements = [statement.strip() for statement in re.split(r"[;\n]", settings.priors)]
    own = ";".join(one.removeprefix(_PRESENCE) for one in statements if one.startswith(_PRESENCE))
    rest = ";".join(one for one in statements if not one.startswith(_PRESENCE))
    # Another seed, so that the halves' draws are independent.
    first, second = settings.monitor.split(2)
    presence = replace(settings, monitor=first, priors=own, seed=settings.seed + 10**6)
    return [presence, replace(settings, monitor=second, priors=rest)]


def join_fits(fits: list[Fit]) -> Fit:
    """The halves are independent, so their draws pair up in any way."""
    if len(fits) == 1:
        return fits[0]
    (presence, abundance), (first, second) = fits, (fit.posterior for fit in fits)
    chains = min(len(first.scores), len(second.scores))
    length = max(first.draws["intercept"].size, second.draws["intercept"].size) // chains

    def stretched(draws: Array) -> Array:
        """To the longer half's length, and in one row unless both halves have chains."""
        draws = draws.reshape(chains, draws.shape[0] * draws.shape[1] // chains, *draws.shape[2:])
        return draws[:, np.arange(length) * draws.shape[1] // length]

    def both(own: dict[str, Entry], other: dict[str, Entry]) -> dict[str, Entry]:
        return {**{_PRESENCE + name: x for name, x in own.items()}, **other}

    posterior = Posterior(
        " and ".join(dict.fromkeys([first.method, second.method])),
        second.scores if second.estimates else stretched(second.scores),
        {name: stretched(x) for name, x in both(first.draws, second.draws).items()},
        both(first.diagnostics, second.diagnostics),
        tuple(
            replace(check, finding=f"{half}: {check.finding}", warning=f"{half}: {check.warning}")
            for half, fit in zip(_HALVES, fits)
            for check in fit.posterior.checks
        ),
        both(first.estimates, second.estimates),
    )
    checks = [
        replace(one, title=f"{half}: {one.title}") for half, fit in zip(_HALVES, fits) for one in fit.checks
    ]
    criteria = {name: presence.criteria[name] + value for name, value in abundance.criteria.items()}
    notes = tuple(dict.fromkeys(presence.notes + abundance.notes))
    facts = dict(presence.facts)
    for name in {"Log likelihood", "AIC"} & set(facts) & set(abundance.facts):
        facts[name] = f"{facts[name]} for presence, and {abundance.facts[name]} for abundance"
    effects = [
        replace(
            one,
            parameter=prefix + one.parameter,
            response=replace(one.response, subject=one.response.subject.format(subject)),
        )
        for prefix, subject, fit in (
            (_PRESENCE, "any {}", presence),
            ("", "{} where there is any", abundance),
        )
        for one in fit.effects
    ]
    verdicts = [
        replace(one, name=f"{half}: {one.name}", finding=f"{half}: {one.finding}")
        for half, fit in zip(_HALVES, fits)
        for one in fit.verdicts
    ]
    return Fit(
        posterior,
        abundance.space,
        facts,
        notes,
        checks=tuple(checks),
        criteria=criteria,
        effects=tuple(effects),
        verdicts=tuple(verdicts),
        sampled_ranges=presence.sampled_ranges,
    )
