"""The options of a raster model, and what a fitted one offers: its tiles, and a prediction for each."""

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
    """The options of ``fit_tiles``, and two facts that are learned from the whole raster before the fit."""

    fill: bool
    """Whether to predict the gaps and keep the values, or else to smooth the values and keep the gaps."""
    model: str
    uncertainty: str
    transform: str = "none"
    boundary: str = "free"
    scales: str = "auto"
    holes_only: bool = False
    tile: int | None = None
    """The side of a tile in cells, or None to let the plan choose it."""
    classes: tuple[str, ...] = ()
    """The names of the covariates that hold codes of classes."""
    curved: bool = False
    """Whether the other covariates have curved effects."""
    barriers: Sequence[Shape] = ()
    ends: tuple[float, ...] = ()
    """The raster's least and greatest values, which a sample of its cells may miss."""
    chosen: Transform | None = None
    """The transform that Automatic stands for, if that is already settled."""

    def observations(self, values: Array) -> Observations:
        """The observations for a sample of the cells, from which any outliers are already gone."""
        return replace(Observations.gaussian(values, self.transform), ends=self.ends, chosen=self.chosen)

    def terms(self, covariates: Covariates) -> list[Term]:
        """The model's terms for the covariates at those cells."""
        return covariate_terms(covariates, classes=self.classes, curved=self.curved)


@dataclass(frozen=True, eq=False)
class Tile:
    """The prediction in one window of a raster. ``unfilled`` counts the cells left as NoData, by reason."""

    window: Window
    prediction: Prediction
    unfilled: dict[str, int]


class TilePlan(Protocol):
    """A model that is fitted to a raster, and can predict its tiles in any order and on any worker."""

    @property
    def fit(self) -> Fit: ...

    @property
    def link(self) -> Link:
        """The transform between the data's scale and the latent scale, on which the model is Gaussian."""

    @property
    def noise(self) -> float:
        """The variance of the noise, on the latent scale."""

    @property
    def windows(self) -> list[Window]:
        """The tiles, which cover the raster without overlapping."""

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        """Predict one of the ``windows``, reading the cells that it needs from the raster that was fitted."""
