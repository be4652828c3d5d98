"""What each parameter means, in a few words."""

from __future__ import annotations

from ..findings import uncapitalised

_MEANINGS = {
    "intercept": "Overall level when every covariate is zero",
    "spatial_sd": "Spread of the spatial pattern",
    "noise_sd": "Spread of the independent part (square root of the nugget)",
    "sd": "Spread of the spatial and independent parts together",
    "share": "Share of that variance which is spatial",
    "sigma": "Scale σ of the precision matrix",
    "theta": "Smoothness θ: 1 is a rough CAR, 2 like a thin-plate spline",
    "precision": "Precision of the Beta: the higher, the less the values scatter about their mean",
    "nu": "Matérn smoothness ν",
    "psi": "Strength ψ of the dependence between neighbours",
    "range": "Reach of the correlation, in map units (metres for longitude and latitude)",
    "anisotropy_ratio": "Longest range over shortest",
    "anisotropy_angle": "Direction of the longest range, degrees clockwise from north",
    "east_west_ratio": "Range east to west over that north to south, at the equator",
    "dispersion": "Size of the negative binomial: smaller is more variable",
    "shape": "Shape of the gamma distribution: smaller is more variable",
    "autocorrelation": "Correlation between departures one time step apart",
    "common_sd": "Spread of the departures that all places share",
    "site_level_sd": "Spread of the stations' own levels",
    "site_trend_sd": "Spread of the stations' own trends, such as the drift of an instrument",
    "site_departure_sd": "Spread of the stations' own lasting departures",
    "season_spatial_sd": "Spread of the cycle's first wave between places",
    "site_season_sd": "Spread of the stations' own cycles",
    "season_decay": "How fast the cycle's differences between places fade with each harmonic",
    "walk_sd": "Spread of the shared walk about the trend",
    "group_sd": "Spread of the groups' own levels",
    "trend": "Mean change per unit of time",
}
_COMPONENT_OF_PREFIX = {"fine_": "Fine scale", "level_": "Level", "trend_": "Trend", "presence_": "Presence"}
"""In a model with several components, a prefix says which of them a parameter belongs to."""


def parameter_meaning(name: str) -> str:
    """Explain a parameter for the report's table. An unknown name is taken to be a covariate's effect."""
    if name in _MEANINGS:
        return _MEANINGS[name]

    for prefix, component in _COMPONENT_OF_PREFIX.items():
        if not name.startswith(prefix):
            continue
        base_name = name.removeprefix(prefix)
        if base_name == "sd" and prefix != "presence_":
            # Presence is a whole model, within a hurdle model. Each other component is one spatial field.
            base_name = "spatial_sd"
        if base_name in _MEANINGS:
            return f"{component}: {uncapitalised(_MEANINGS[base_name])}"

    if name.endswith("_curve_sd"):
        return "Spread of this covariate's effect about a straight line"
    if name.endswith("(level)"):
        return "This group's own level, which the map leaves out"
    if name.endswith(("ratio)", "means)")):
        return "The factor by which one more unit, or this category, multiplies it"
    if "=" in name:
        return "Difference from the first category"
    return "Effect of one more unit"
