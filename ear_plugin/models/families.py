"""What every model does for a non-Gaussian family: check the data, set priors, and join a hurdle's halves."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, spread_evenly
from ..catalogue import FAMILIES, LINKS
from ..errors import InputError, refuse_rows
from ..inference.parameters import Space
from ..inference.posterior import Posterior
from ..latent.sampling import KEPT
from ..likelihoods.counts import Counts
from ..likelihoods.presence import Presence
from ..likelihoods.probit import BinaryProbit, BinomialProbit
from .checks import FEWEST, check_values, per_place, value_warnings
from .design import Design, Encoder
from .estimates import Estimate, RatePrediction
from .results import Fit, Settings

_PRESENCE = "presence_"


@dataclass(frozen=True, eq=False)
class Outcome:
    """Checked data for one model, or for the two of a hurdle. ``exposure`` is typical where it is unknown."""

    label: str
    parts: list[Counts]
    exposure: Array
    rate_per: float
    overall: float
    notes: list[str]

    @classmethod
    def read(
        cls,
        values: Array,
        exposure: Any,
        usable: Array,
        *,
        family: str,
        link: str,
        transform: str,
        rate_per: float = 1.0,
    ) -> Outcome:
        kind, label = FAMILIES.load(family)(), FAMILIES.label(family)
        if transform != "none":
            raise InputError(
                f"A transform is only for Gaussian data, and {label} has its own. Set the transform to None."
            )
        if kind.needs_exposure and exposure is None:
            raise InputError(
                f"The {label} family needs the number of trials. Give it as the exposure, or use Binary "
                "for 0 and 1."
            )
        if not rate_per > 0:
            raise InputError(f"The rate must be per a positive number, such as 1000, not {rate_per:g}.")
        is_probit = LINKS.check(link) == "probit"
        if is_probit and family in ("binary", "binomial"):
            kind, label = BinaryProbit() if family == "binary" else BinomialProbit(), f"{label} (probit)"
        n = np.ones(len(values)) if exposure is None else per_place(exposure, len(values), "exposures")
        refuse_rows(n < 0, n, "The exposure cannot be negative", "Correct it, or set it to NULL.")
        notes = kind.check(values, n) + (value_warnings(n[n > 0]) if np.any(n > 0) else [])
        if exposure is None and family in ("poisson", "negative_binomial", "hurdle_poisson"):
            notes.append(
                "No exposure was given, so the map shows counts and not risk: a place with more people or "
                "effort comes out higher. Unless all places have the same, give that as the exposure."
            )
        if np.any((n == 0) & (values > 0)):
            notes.append(
                f"{np.sum((n == 0) & (values > 0))} place(s) have cases but zero exposure (population). "
                "They were left out of the fit; check them."
            )
        observed = usable & ~np.isnan(values) & (n > 0)
        check_values(values[observed] / n[observed])
        parts = [Counts(kind, observed, values[observed], n[observed])]
        if family == "hurdle_poisson":
            present = observed & (values > 0)
            if present.sum() < FEWEST or present.sum() == observed.sum():
                raise InputError(
                    f"A hurdle model needs some zeros and at least {FEWEST} counts above zero. Use Poisson."
                )
            presence = Counts(Presence(probit=is_probit), observed, 1.0 * present[observed], n[observed])
            parts = [presence, Counts(kind, present, values[present], n[present])]
        overall = rate_per * float(values[observed].sum() / n[observed].sum())
        return cls(
            label,
            parts,
            np.where(n > 0, n, np.median(n[observed])),
            rate_per,
            overall,
            notes + value_warnings(values[observed]),
        )

    @property
    def typical_exposure(self) -> float:
        """The lower median, which is a whole number if the exposures are."""
        return float(np.sort(self.exposure)[(len(self.exposure) - 1) // 2])

    def each(self, settings: Settings) -> Iterator[tuple[Counts, Settings]]:
        """Each part with its share of the progress and of the priors."""
        if len(self.parts) == 1:
            yield self.parts[0], settings
            return
        statements = [statement.strip() for statement in re.split(r"[;\n]", settings.priors)]
        own = ";".join(
            statement.removeprefix(_PRESENCE) for statement in statements if statement.startswith(_PRESENCE)
        )
        rest = ";".join(statement for statement in statements if not statement.startswith(_PRESENCE))
        yield self.parts[0], replace(settings.span(0, 0.5), priors=own, seed=settings.seed + 10**6)
        yield self.parts[1], replace(settings.span(0.5, 1), priors=rest)

    def joined(self, fits: list[Fit]) -> Fit:
        fit = fits[-1] if len(fits) == 1 else _join_hurdle(*fits)
        scale = f"{self.overall:.4g} per {self.rate_per:,.10g} unit(s) of exposure"
        return replace(fit, facts={"Family": self.label, **fit.facts, "Overall rate": scale}).noting(
            self.notes
        )

    def prediction(
        self, estimates: list[Estimate], uncertainty: str, exposure: Array | None = None
    ) -> RatePrediction:
        return RatePrediction(
            estimates,
            self.exposure if exposure is None else exposure,
            uncertainty == "observation",
            self.rate_per,
            self.overall,
        )


def _join_hurdle(presence: Fit, abundance: Fit) -> Fit:
    """The halves are independent, so their draws pair up in any way."""
    first, second = presence.posterior, abundance.posterior
    chains = min(len(first.scores), len(second.scores))
    length = max(len(first.pooled), len(second.pooled)) // chains

    def stretched(draws: Array) -> Array:
        """To the longer half's length, and in one row unless both halves have chains."""
        draws = draws.reshape(chains, draws.shape[0] * draws.shape[1] // chains, *draws.shape[2:])
        return draws[:, np.arange(length) * draws.shape[1] // length]

    draws = {**{_PRESENCE + name: x for name, x in first.draws.items()}, **second.draws}
    posterior = Posterior(
        " and ".join(dict.fromkeys([first.method, second.method])),
        stretched(second.scores),
        {name: stretched(x) for name, x in draws.items()},
        {**{_PRESENCE + name: x for name, x in first.diagnostics.items()}, **second.diagnostics},
        tuple(
            replace(check, finding=f"{half}: {check.finding}", warning=f"{half}: {check.warning}")
            for half, part in (("Presence", first), ("Abundance", second))
            for check in part.checks
        ),
    )
    checks = [
        replace(section, title=f"{half}: {section.title}")
        for half, fit in (("Presence", presence), ("Abundance", abundance))
        for section in fit.checks
    ]
    criteria = {name: presence.criteria[name] + value for name, value in abundance.criteria.items()}
    return Fit(
        posterior,
        abundance.space,
        presence.facts,
        presence.notes + abundance.notes,
        None,
        tuple(checks),
        criteria,
    )


def latent_design(encoder: Encoder, space: Space, counts: Counts) -> Design:
    """Weak priors on the log or logit scale, which keep the fit finite if the data are separated."""
    return Design.declare(encoder, space, counts.overall, 5.0, 2.5)


def shape_draws(counts: Counts, space: Space, scores: Array) -> Array | None:
    """``KEPT`` draws of the family's own parameter, as a column."""
    k = counts.shape(
        space.values(np.resize(scores[spread_evenly(len(scores), KEPT)], (KEPT, scores.shape[1])))
    )
    return None if k is None else np.broadcast_to(k, (KEPT, 1))
