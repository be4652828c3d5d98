"""Every named option, with its label. It imports nothing heavy, so dialogs open without SciPy.

The order of each table is the order of a Processing enum: only ever append.
"""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from .errors import InputError


@dataclass(frozen=True)
class Catalogue:
    """Maps an option's name to its label and, where it has one, to ``module:attribute``."""

    what: str
    entries: dict[str, tuple[str, str]]

    @classmethod
    def of(cls, what: str, **labels: str) -> Catalogue:
        return cls(what, {name: (label, "") for name, label in labels.items()})

    def check(self, name: str) -> str:
        if name not in self.entries:
            raise InputError(f"Unknown {self.what} {name!r}. Choose one of: {', '.join(self.entries)}.")
        return name

    def label(self, name: str) -> str:
        return self.entries[self.check(name)][0]

    def load(self, name: str) -> Any:
        module, attribute = self.entries[self.check(name)][1].split(":")
        return getattr(import_module("." + module, __package__), attribute)

    def only(self, *names: str) -> Catalogue:
        return Catalogue(self.what, {name: self.entries[name] for name in names})


AREA_MODELS = Catalogue(
    "model",
    {
        "intrinsic_ear": ("Intrinsic EAR", "covariances.spectra:INTRINSIC_EAR"),
        "ear": ("EAR", "covariances.spectra:EAR"),
        "leroux": ("Leroux CAR", "covariances.spectra:LEROUX"),
        "bym2": ("Intrinsic CAR (BYM2)", "covariances.spectra:BYM2"),
        "proper_car": ("Proper CAR", "covariances.spectra:PROPER_CAR"),
        "sar": ("SAR", "covariances.spectra:SAR"),
    },
)
RASTER_MODELS = AREA_MODELS.only("intrinsic_ear", "ear", "leroux", "bym2")
_ON_CELLS = {
    name: (label, f"covariances.ear:{name.upper()}") for name, (label, _) in RASTER_MODELS.entries.items()
}
KERNELS = Catalogue(
    "model",
    {
        "ear": ("EAR", "covariances.ear:EAR"),
        "intrinsic_ear": ("Intrinsic EAR", "covariances.ear:INTRINSIC_EAR"),
        "matern": ("Matérn", "covariances.classical:MATERN"),
        "exponential": ("Exponential", "covariances.classical:EXPONENTIAL"),
        "spherical": ("Spherical", "covariances.classical:SPHERICAL"),
        "gaussian": ("Gaussian", "covariances.classical:GAUSSIAN"),
    },
)
_CONVOLUTION = {"convolution": ("Kernel convolution", "covariances.ear:EAR")}
POINT_MODELS = Catalogue(
    "model", {**KERNELS.entries, "spde": ("SPDE on a triangulation", ""), **_CONVOLUTION}
)
GAP_MODELS = Catalogue("model", {**_ON_CELLS, **_CONVOLUTION})
FILL_MODELS = GAP_MODELS.only("ear", "convolution")
TAPERS = Catalogue.of(
    "taper", auto="Automatic", spherical="Spherical", wendland1="Wendland 1", wendland2="Wendland 2"
)
# Listed by name, so that a new point model goes at the end and moves no option.
_FOR_GRIDS = ("ear", "intrinsic_ear", "matern", "exponential", "spherical", "gaussian", "leroux", "bym2")
_EVERY_MODEL = Catalogue("model", {**POINT_MODELS.entries, **AREA_MODELS.entries})
ALL_MODELS = _EVERY_MODEL.only(*_FOR_GRIDS, "proper_car", "sar")
COMPARED_MODELS = Catalogue(
    "model",
    {
        **ALL_MODELS.entries,
        **POINT_MODELS.only("spde", "convolution").entries,
        "tapered": ("Tapered EAR", ""),
    },
)
GRID_MODELS = _EVERY_MODEL.only(*_FOR_GRIDS)
REGRESSIONS = Catalogue.of(
    "model", sar="SAR error", car="CAR", ear="EAR", lag="Spatial lag", autologistic="Autologistic"
)
VARIOGRAMS = Catalogue.of(
    "model",
    linear="Linear",
    power="Power",
    exponential="Exponential",
    spherical="Spherical",
    gaussian="Gaussian",
    matern="Matérn",
    best="Best fit",
)
FAMILIES = Catalogue(
    "family",
    {
        "gaussian": ("Gaussian", ""),
        "poisson": ("Poisson", "likelihoods.poisson:Poisson"),
        "binomial": ("Binomial", "likelihoods.binomial:Binomial"),
        "binary": ("Binary", "likelihoods.binomial:Binary"),
        "negative_binomial": ("Negative binomial", "likelihoods.negative_binomial:NegativeBinomial"),
        "hurdle_poisson": ("Hurdle Poisson", "likelihoods.hurdle:HurdlePoisson"),
        "gamma": ("Gamma", "likelihoods.gamma:Gamma"),
        "hurdle_gamma": ("Hurdle gamma", "likelihoods.hurdle:HurdleGamma"),
        "beta": ("Beta", "likelihoods.beta:Beta"),
    },
)
STRUCTURES = Catalogue.of(
    "structure", varying="Spatially varying trend", separable="Separable", walk="Random walk", smooth="Smooth"
)
SEASONS = Catalogue.of(
    "season", auto="Automatic", none="None", yearly="Yearly", weekly="Weekly", daily="Daily"
)
DATE_ORDERS = Catalogue.of(
    "order of dates",
    auto="Automatic",
    day_first="Day first",
    month_first="Month first",
    serial="Spreadsheet serial number",
)
TIME_UNITS = Catalogue.of("unit of time", year="Year", month="Month", week="Week", day="Day", hour="Hour")
LINKS = Catalogue.of("link", logit="Logit", probit="Probit")
TRANSFORMS = Catalogue.of(
    "transform", none="None", log="Log", sqrt="Square root", boxcox="Box-Cox", auto="Automatic"
)
QUANTITIES = Catalogue.of("quantity", mean="Mean", total="Total")
OUTLIERS = Catalogue.of("treatment of outliers", auto="Automatic", trust="Trust every value")
UNCERTAINTIES = Catalogue.of("uncertainty", surface="Underlying surface", observation="New observation")
EFFORTS = Catalogue.of("effort", quick="Quick", standard="Standard", thorough="Thorough")
TRENDS = Catalogue.of("trend", constant="Constant", linear="Linear", quadratic="Quadratic")
SCALES = Catalogue.of("number of scales", auto="Automatic", one="One", two="Two")
SAMPLERS = Catalogue.of("sampler", collapsed="Collapsed", gibbs="Gibbs with pseudo-observations")
BOUNDARIES = Catalogue.of("boundary", free="Free", torus="Torus")
INFERENCES = Catalogue.of(
    "inference", auto="Automatic", mcmc="MCMC", laplace="Nested Laplace", ml="Maximum likelihood"
)
CRITERIA = Catalogue.of(
    "criterion",
    kl="Kullback–Leibler",
    correlation="Matched correlation",
    cmls="Conditional-mean least squares",
)
