"""What a fitted raster model offers: its tiles, and a prediction for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from ...arrays import Array, Window
from ...likelihoods.links import Link
from ...likelihoods.transforms import Transform
from ...model.encoder import Covariates
from ...model.observations import Observations
from ...model.terms import Term, covariate_terms
from ...portable import Shape
from ...progress import Monitor
from ...results.fit import Fit
from ...results.predictions import Prediction
from .source import Source


@dataclass(frozen=True)
class RasterOptions:
    """``fill`` predicts the gaps and keeps the values; otherwise it is the other way round.

    ``classes`` names the covariates that are codes. ``ends`` are the raster's least and greatest values, and
    ``chosen`` is an automatic transform that is already settled.
    """

    fill: bool
    model: str
    uncertainty: str
    transform: str = "none"
    boundary: str = "free"
    scales: str = "auto"
    holes_only: bool = False
    tile: int | None = None
    classes: tuple[str, ...] = ()
    curved: bool = False
    barriers: Sequence[Shape] = ()
    ends: tuple[float, ...] = ()
    chosen: Transform | None = None

    def observations(self, values: Array) -> Observations:
        """Of a sample of the cells, from which any outliers are already gone."""
        return replace(Observations.gaussian(values, self.transform), ends=self.ends, chosen=self.chosen)

    def terms(self, covariates: Covariates) -> list[Term]:
        return covariate_terms(covariates, classes=self.classes, curved=self.curved)


@dataclass(frozen=True, eq=False)
class Tile:
    """``unfilled`` counts the cells left as NoData, by reason."""

    window: Window
    prediction: Prediction
    unfilled: dict[str, int]


class TilePlan(Protocol):
    @property
    def fit(self) -> Fit: ...

    @property
    def link(self) -> Link: ...

    @property
    def noise(self) -> float:
        """Its variance, on the latent scale."""

    @property
    def windows(self) -> list[Window]: ...

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile: ...
