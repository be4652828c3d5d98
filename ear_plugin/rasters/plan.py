"""What a fitted raster model offers: its tiles, and a prediction for each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from ..arrays import Window
from ..progress import Monitor
from ..results.fit import Fit
from ..results.predictions import Prediction
from .source import Source


@dataclass(frozen=True)
class Options:
    """``fill`` predicts the gaps and keeps the values; otherwise it is the other way round."""

    fill: bool
    model: str
    uncertainty: str
    transform: str = "none"
    boundary: str = "free"
    scales: str = "auto"
    holes_only: bool = False
    tile: int | None = None


@dataclass(frozen=True, eq=False)
class Tile:
    """``unfilled`` counts the cells left as NoData, by reason."""

    window: Window
    prediction: Prediction
    unfilled: dict[str, int]


class Plan(Protocol):
    @property
    def fit(self) -> Fit: ...

    @property
    def windows(self) -> list[Window]: ...

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile: ...
