"""Every named option, with its label. It imports nothing heavy, so dialogs open without SciPy.

The order of each table is the order of a Processing enum: only ever append.
"""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

from .errors import InputError


class Entry(NamedTuple):
    """One choice in a catalogue."""

    label: str
    """What the dialogs and the reports call it."""
    implementation: str = ""
    """The object that implements it, if there is one, as ``module:attribute`` within this package."""


@dataclass(frozen=True)
class Catalogue:
    """The choices for one option, under the names that the public functions take."""

    what: str
    """The noun for the option in a refusal, as in "Unknown family"."""
    entries: dict[str, Entry]

    @classmethod
    def of(cls, what: str, **labels: str) -> Catalogue:
        """Build a catalogue whose choices have labels but nothing to load."""
        return cls(what, {name: Entry(label) for name, label in labels.items()})

    def check(self, name: str) -> str:
        """Return the ``name`` if it is one of the choices, and otherwise raise an ``InputError``."""
        if name not in self.entries:
            raise InputError(f"Unknown {self.what} {name!r}. Choose one of: {', '.join(self.entries)}.")
        return name

    def label(self, name: str) -> str:
        return self.entries[self.check(name)].label

    def load(self, name: str) -> Any:
        """Import and return the object that implements a choice."""
        module, attribute = self.entries[self.check(name)].implementation.split(":")
        return getattr(import_module("." + module, __package__), attribute)

    def only(self, *names: str) -> Catalogue:
        """The catalogue of these choices alone, in the order given."""
        return Catalogue(self.what, {name: self.entries[name] for name in names})


AREA_MODELS = Catalogue(
    "model",
    {
        "intrinsic_ear": Entry("Intrinsic EAR", "covariances.spectra:INTRINSIC_EAR"),
        "ear": Entry("EAR", "covariances.spectra:EAR"),
        "leroux": Entry("Leroux CAR", "covariances.spectra:LEROUX"),
        "bym2": Entry("Intrinsic CAR (BYM2)", "covariances.spectra:BYM2"),
        "proper_car": Entry("Proper CAR", "covariances.spectra:PROPER_CAR"),
        "sar": Entry("SAR", "covariances.spectra:SAR"),
    },
)
"""The lattice models, which are defined by a precision matrix on a neighbour graph."""
RASTER_MODELS = AREA_MODELS.only("intrinsic_ear", "ear", "leroux", "bym2")
"""The lattice models that can smooth a complete raster."""
_RASTER_KERNELS = {
    name: Entry(entry.label, f"covariances.ear:{name.upper()}")
    for name, entry in RASTER_MODELS.entries.items()
}
"""The same models as covariance functions, for a raster whose cells are kriged as points."""
KERNELS = Catalogue(
    "model",
    {
        "ear": Entry("EAR", "covariances.ear:EAR"),
        "intrinsic_ear": Entry("Intrinsic EAR", "covariances.ear:INTRINSIC_EAR"),
        "matern": Entry("Matérn", "covariances.classical:MATERN"),
        "exponential": Entry("Exponential", "covariances.classical:EXPONENTIAL"),
        "spherical": Entry("Spherical", "covariances.classical:SPHERICAL"),
        "gaussian": Entry("Gaussian", "covariances.classical:GAUSSIAN"),
    },
)
"""The stationary covariance functions for points."""
_CONVOLUTION = {"convolution": Entry("Kernel convolution", "covariances.ear:EAR")}
POINT_MODELS = Catalogue(
    "model", {**KERNELS.entries, "spde": Entry("SPDE on a triangulation"), **_CONVOLUTION}
)
"""The models that ``krige_points`` takes."""
GAP_MODELS = Catalogue("model", {**_RASTER_KERNELS, **_CONVOLUTION})
"""The models of a raster with gaps, whether it is to be smoothed or filled."""
FILL_MODELS = GAP_MODELS.only("ear", "convolution")
"""The models that ``fill_gaps`` takes."""
TAPERS = Catalogue.of(
    "taper", auto="Automatic", spherical="Spherical", wendland1="Wendland 1", wendland2="Wendland 2"
)
# Listed by name, so that a new point model goes at the end and moves no option.
_FOR_GRIDS = ("ear", "intrinsic_ear", "matern", "exponential", "spherical", "gaussian", "leroux", "bym2")
_EVERY_MODEL = Catalogue("model", {**POINT_MODELS.entries, **AREA_MODELS.entries})
ALL_MODELS = _EVERY_MODEL.only(*_FOR_GRIDS, "proper_car", "sar")
"""The models that can be simulated on areas."""
COMPARED_MODELS = Catalogue(
    "model",
    {
        **ALL_MODELS.entries,
        **POINT_MODELS.only("spde", "convolution").entries,
        "tapered": Entry("Tapered EAR"),
    },
)
"""The models that ``compare_models`` takes."""
GRID_MODELS = _EVERY_MODEL.only(*_FOR_GRIDS)
"""The models that can be simulated on a raster."""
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
        "gaussian": Entry("Gaussian"),
        "poisson": Entry("Poisson", "likelihoods.poisson:Poisson"),
        "binomial": Entry("Binomial", "likelihoods.binomial:Binomial"),
        "binary": Entry("Binary", "likelihoods.binomial:Binary"),
        "negative_binomial": Entry("Negative binomial", "likelihoods.negative_binomial:NegativeBinomial"),
        "hurdle_poisson": Entry("Hurdle Poisson", "likelihoods.hurdle:HurdlePoisson"),
        "gamma": Entry("Gamma", "likelihoods.gamma:Gamma"),
        "hurdle_gamma": Entry("Hurdle gamma", "likelihoods.hurdle:HurdleGamma"),
        "beta": Entry("Beta", "likelihoods.beta:Beta"),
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
