"""The centred autologistic model of binary data (Caragea and Kaiser 2009), and its pseudolikelihood.

With μ = expit(Xβ), a site is 1 with the log odds Xβ + ρ W (z − μ), given the values z of all the others.
Centring keeps β near its meaning in a logistic regression. The joint density is proportional to

    exp(z′h + ρ z′Wz / 2),    where h = Xβ − ρWμ is the external field.

The ``parameters`` are held as one vector: β, and then ρ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, sparse, special

from ..arrays import Array
from ..errors import InputError
from ..progress import Monitor

_BURN_IN = 60
"""In sweeps of the Gibbs sampler. Short of the critical dependence, a chain forgets its start in a few."""
_THINNING = 2
"""The number of sweeps from one kept draw to the next."""
_LARGEST_LOG_ODDS = 60
"""The sampler clips the log odds here, so that the odds do not overflow in single precision."""
_LEAST_INFORMATION = 1e-3
"""The information of a standard error of 30 on the log odds, which only a maximum at infinity has."""


@dataclass(frozen=True, eq=False)
class Autologistic:
    """The model on a given graph and with given covariates, at any values of its parameters."""

    weights: sparse.csr_matrix
    """W, which is symmetric."""
    matrix: Array
    """The design matrix X, as site × coefficient. Its first column is the intercept."""
    names: Sequence[str]
    """The names of the columns of X."""

    def independent_probabilities(self, parameters: Array) -> Array:
        """Compute μ = expit(Xβ): each site's probability of a 1 if the sites were independent."""
        return special.expit(self.matrix @ parameters[:-1])

    def external_field(self, parameters: Array) -> tuple[Array, Array]:
        """Compute h = Xβ − ρWμ, and its derivatives as site × parameter."""
        mu = self.independent_probabilities(parameters)
        rho = parameters[-1]
        # One product gives both W ∂μ/∂β and Wμ.
        lagged = self.weights @ np.column_stack([(mu * (1 - mu))[:, None] * self.matrix, mu])
        lagged_derivatives = lagged[:, :-1]
        lagged_mu = lagged[:, -1]
        field = self.matrix @ parameters[:-1] - rho * lagged_mu
        derivatives = np.column_stack([self.matrix - rho * lagged_derivatives, -lagged_mu])
        return field, derivatives

    def log_odds(self, parameters: Array, values: Array) -> tuple[Array, Array]:
        """Compute each site's log odds given the other ``values``, and derivatives as site × parameter."""
        field, derivatives = self.external_field(parameters)
        lagged_values = self.weights @ values
        derivatives[:, -1] += lagged_values
        return field + parameters[-1] * lagged_values, derivatives

    @cached_property
    def _colours(self) -> list[tuple[Array, sparse.csr_matrix]]:
        """A colouring of the graph: sets of sites of which no two are neighbours, each with its rows of W.

        The sites of one colour are independent given the rest, so the sampler updates them together. Every
        site has a random priority, and joins the present colour once no eligible neighbour has a higher one.
        """
        is_linked = self.weights.astype(bool).astype(float)
        # A priority of 0 marks a site that already has a colour.
        priorities = np.random.default_rng(0).permutation(len(self.matrix)) + 1.0
        colours = []
        while priorities.any():
            eligible = priorities.copy()
            is_chosen = np.zeros(len(priorities), dtype=bool)
            while eligible.any():
                highest_neighbour = is_linked.multiply(eligible).max(axis=1).toarray().ravel()
                is_chosen |= eligible > highest_neighbour
                has_chosen_neighbour = is_linked @ is_chosen > 0
                eligible[is_chosen | has_chosen_neighbour] = 0
            colours.append((np.flatnonzero(is_chosen), self.weights[is_chosen].astype(np.float32)))
            priorities[is_chosen] = 0
        return colours

    def simulate(
        self,
        parameters: Array,
        starts: Array,
        draws_per_chain: int,
        rng: np.random.Generator,
        monitor: Monitor,
    ) -> Array:
        """Draw boolean maps by Gibbs sampling, as draw × chain × site. ``starts`` is site × chain."""
        field = self.external_field(parameters)[0].astype(np.float32)
        rho = np.float32(parameters[-1])
        state = starts.astype(np.float32)
        sweep_count = _BURN_IN + _THINNING * (draws_per_chain - 1) + 1
        draws = []
        for sweep in monitor.each(range(sweep_count)):
            for sites, weights in self._colours:
                odds = np.exp(
                    np.clip(
                        field[sites, None] + rho * (weights @ state), -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS
                    )
                )
                # A site becomes 1 with the probability odds / (1 + odds).
                state[sites] = rng.random(odds.shape, dtype=np.float32) * (1 + odds) < odds
            if sweep >= _BURN_IN and (sweep - _BURN_IN) % _THINNING == 0:
                draws.append(state.T.astype(bool))
        return np.array(draws)

    def maximise_pseudolikelihood(self, values: Array) -> Array:
        """Find the parameters that maximise Π P(zᵢ | all the other values) (Besag 1975).

        Centring can give that several maxima, so the search starts both with and without dependence.
        """

        def loss_and_gradient(parameters: Array) -> tuple[float, Array]:
            log_odds, derivatives = self.log_odds(parameters, values)
            loss = float(np.mean(np.logaddexp(0, log_odds) - values * log_odds))
            gradient = (special.expit(log_odds) - values) @ derivatives / len(values)
            return loss, gradient

        coefficients = np.zeros(self.matrix.shape[1])
        coefficients[0] = special.logit(values.mean())
        mean_degree = float(self.weights.sum()) / len(values)
        # At the second start, a typical site's log odds rise by 2 as all its neighbours go from 0 to 1.
        starts = [np.append(coefficients, rho) for rho in (0.0, 2 / mean_degree)]
        searches = [
            optimize.minimize(loss_and_gradient, start, jac=True, method="BFGS", options={"gtol": 1e-7})
            for start in starts
        ]
        best = min(searches, key=lambda search: search.fun).x
        self._refuse_separation(best, values)
        return best

    def _refuse_separation(self, parameters: Array, values: Array) -> None:
        """Raise an ``InputError`` if the maximum lies at infinity, as some values are predicted perfectly.

        The sign of that is a direction in which the pseudolikelihood has almost no information. The message
        blames the largest parameter other than the intercept.
        """
        log_odds, derivatives = self.log_odds(parameters, values)
        # ρ is measured per link of mean weight, so that the unit of the weights does not matter.
        mean_weight = self.weights.data.mean()
        derivatives[:, -1] /= mean_weight
        variances = special.expit(log_odds) * special.expit(-log_odds)
        information = (derivatives.T * variances) @ derivatives
        if np.linalg.eigvalsh(information)[0] > _LEAST_INFORMATION:
            return
        effects = np.append(parameters[1:-1], parameters[-1] * mean_weight)
        largest = 1 + int(np.abs(effects).argmax())
        remedy = "use Smooth areas and rates as Binary."
        if largest < len(self.names):
            raise InputError(
                f"Some values are predicted perfectly by {self.names[largest]}, so there is no finite "
                f"estimate. Remove it, merge a rare category, or {remedy}"
            )
        raise InputError(
            "The neighbours predict some values perfectly, as when no two 1s touch or all form one "
            f"patch. So the dependence has no finite estimate. Try other neighbours, or {remedy}"
        )
