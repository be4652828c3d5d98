"""Smoothing of real imagery, in which one covariance would take the texture for signal and find no noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...arrays import Array, Window, tiles
from ...checks.predictive import with_predictive_verdicts
from ...findings import figure
from ...geometry.mirror import mirrored
from ...inference.prior_syntax import parse_priors
from ...likelihoods.links import ClippedLink, Link
from ...likelihoods.transforms import NAMED, SQUARE_ROOT, Transform, log_for
from ...model.design import Design
from ...model.encoder import Encoder
from ...model.settings import Settings
from ...progress import Monitor
from ...results.fit import Fit
from ...results.predictions import NormalPrediction
from ...results.scores import Scores
from ...results.validation import Baseline, Validation
from .complete import fit_blocks
from .plan import RasterOptions, Tile
from .source import Block, Source, grown
from .texture import CENTRE, SIDE, STEP, Texture, blocks_of, is_uneven, noise_in, shows_its_noise

_PATCH = 32
_MOST_PATCHES, _MOST_READS = 256, 400
"""The patches hold some 12,000 blocks, which give the noise to within 1%."""
_LEAST_COVER = 0.8
_MODEL = (
    "Local roughness: flat ground is smoothed more than edges. The parameters below are those of an "
    "EAR field "
    "with the mean roughness"
)
_BANDS = 4
"""Of brightness, in each of which the noise is measured."""
_LEAST_GAIN = 0.02
"""In log score per cell: what a spread of 14% in the noise's SD costs, which texture alone can mimic."""


def sample_patches(source: Source, monitor: Monitor) -> list[Block]:
    """Squares from all over a raster that are nearly all data, with their gaps mirrored."""
    (height, width), patches = source.shape, []
    corners = [(rows.stop, columns.stop) for rows, columns in tiles(source.shape, 2 * _PATCH)]
    for index in monitor.each(np.random.default_rng(0).permutation(len(corners))[:_MOST_READS].tolist()):
        rows, columns = (slice(max(end - 2 * _PATCH, 0), end) for end in corners[index])
        block = source.read((rows, columns))
        for top, left in dict.fromkeys(
            (i, j)
            for i in (0, rows.stop - rows.start - _PATCH)
            for j in (0, columns.stop - columns.start - _PATCH)
        ):
            patch = block[top : top + _PATCH, left : left + _PATCH]
            if min(height, width) >= _PATCH and patch.observed.mean() >= _LEAST_COVER:
                covariates = {name: mirrored(x, patch.observed) for name, x in patch.covariates.items()}
                patches.append(Block(_completed(patch), covariates))
        if len(patches) >= _MOST_PATCHES:
            break
    return patches


def _completed(patch: Block) -> Array:
    """Within the range of its own values, so that any transform of them still applies."""
    known = patch.values[patch.observed]
    return np.clip(mirrored(patch.values, patch.observed, sloping=True), known.min(), known.max())


def transform_for_noise(patches: list[Block], lowest: float) -> Transform | None:
    """The mildest under which the noise is alike on dark and bright ground; None if that cannot be told."""
    values = np.array([patch.values for patch in patches])
    blocks = blocks_of(values) if patches else np.zeros(0)
    if len(blocks) < 50 * _BANDS or lowest < 0:
        return None
    bands = np.array_split(blocks[np.argsort(blocks.mean(axis=1))], _BANDS)
    options = [
        Transform("none, but the results are kept from going below zero", ClippedLink()),
        SQUARE_ROOT,
        log_for(np.append(values, lowest)),
    ]
    bands = list(filter(shows_its_noise, bands))
    if len(bands) < 2:
        return replace(options[0], reason="as too little of the ground is flat to show how the noise varies")
    # The log score that one variance loses against a variance for each band.
    noises = np.array([[noise_in(one.link.to_latent(band)) for band in bands] for one in options])
    losses = (np.log(noises.mean(axis=1)) - np.log(noises).mean(axis=1)) / 2
    best = int(np.argmax(losses < losses.min() + _LEAST_GAIN))
    each = ", ".join(
        f"{name} {loss:.3f}" for name, loss in zip(["none", *(x.label for x in options[1:])], losses)
    )
    reason = (
        "as the mildest under which one noise predicts both dark and bright ground (loss of log score: "
        f"{each})"
    )
    return replace(options[best], reason=reason)


def _detail(patches: list[Block], link: Link, options: RasterOptions) -> Array:
    """The latent values, less what the covariates explain of the steps between cells."""
    values = link.to_latent(np.array([patch.values for patch in patches]))
    covariates = {
        name: np.array([patch.covariates[name] for patch in patches]) for name in patches[0].covariates
    }
    if not covariates or not np.ptp(values):
        return values
    forms = dict.fromkeys(options.classes, "classes")
    columns = Encoder.learn(covariates, np.ones(values.size, dtype=bool), forms).columns(covariates)
    steps = np.diff(np.reshape([values.ravel(), *columns], (-1, *values.shape))).reshape(len(columns) + 1, -1)
    return values - (np.linalg.lstsq(steps[1:].T, steps[0], rcond=None)[0] @ np.array(columns)).reshape(
        values.shape
    )


@dataclass(frozen=True, eq=False)
class TexturedGrid:
    """An EAR field fitted to the same patches gives the covariates' ``coefficients``."""

    fit: Fit
    windows: list[Window]
    options: RasterOptions
    texture: Texture
    link: Link
    design: Design
    coefficients: Array

    @property
    def noise(self) -> float:
        return self.texture.noise

    @classmethod
    def learn(
        cls, source: Source, patches: list[Block], options: RasterOptions, settings: Settings
    ) -> TexturedGrid | None:
        """None if one covariance suits the raster, or if the user has described one."""
        given, transform = parse_priors(settings.priors), options.chosen or NAMED.get(options.transform)
        known = given.pop("noise_sd", None)
        if transform is None and options.transform == "auto":
            transform = NAMED["none"] if options.ends[0] < 0 or known else None
        is_described = given or (known and not (known.kind == "fixed" and known.arguments[0] > 0))
        if (
            is_described
            or options.model != "ear"
            or options.boundary != "free"
            or transform is None
            or not patches
        ):
            return None
        detail = _detail(patches, transform.link, options)
        if not is_uneven(detail):
            return None
        blocks = blocks_of(detail)
        noise = known.arguments[0] ** 2 if known else noise_in(blocks)
        texture, fixed = Texture.learn(blocks, noise), replace(settings, priors=f"noise_sd = {noise**0.5!r}")
        fitted = fit_blocks(patches, source, replace(options, chosen=transform), fixed)
        part, windows = fitted.parts[0], tiles(source.shape, options.tile or 1024)
        fit = _described(fitted.fit, texture, source, known is None)
        fit = with_predictive_verdicts(
            replace(fit, validation=_validation(texture, detail, patches, transform.link))
        )
        coefficients = part.design.prior_mean + part.surface.centre.draw.regression.coefficients
        return cls(fit, windows, options, texture, transform.link, part.design, coefficients[1:])

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        outer, inner = grown(window, 3 * SIDE, source.shape)
        block = source.read(outer)
        observed, own = block.observed, block[inner]
        if not own.observed.any():
            return Tile(window, NormalPrediction(*np.full((2, *own.values.shape), np.nan)), own.unsmoothed())
        columns = self.design.encoder.columns(block.covariates)
        explained = np.zeros(observed.size) + sum(
            b * np.nan_to_num(x) for b, x in zip(self.coefficients, columns)
        )
        explained = explained.reshape(observed.shape)
        detail = mirrored(self.link.to_latent(block.values) - explained, observed, sloping=True)
        # The blocks start at the raster's even rows and columns, whatever the tile.
        lead = [run.start % STEP for run in outer]
        padded = np.pad(detail, [(SIDE + extra, SIDE) for extra in lead], "symmetric")
        found = self.texture.smooth(padded, monitor)[lead[0] :, lead[1] :].plus(explained)
        # Mirrored cells repeat the data, and so add no certainty.
        real = np.maximum(ndimage.uniform_filter(1.0 * observed, 5, mode="constant"), 1e-3)
        found.variance[:] = np.maximum(found.variance, np.minimum(found.variance / real, self.noise))
        found = found[inner][own.observed].scattered(own.observed)
        prediction = NormalPrediction.of_surface(found, self.link, self.noise, self.options.uncertainty)
        return Tile(window, prediction, own.unsmoothed())


def _validation(texture: Texture, detail: Array, patches: list[Block], link: Link) -> Validation:
    values = np.array([patch.values for patch in patches])
    observed = blocks_of(values, like=detail)[:, CENTRE]
    found = texture.left_out(blocks_of(detail)).plus(link.to_latent(observed))
    scores = Scores.of(NormalPrediction.of_surface(found, link, 0.0, "observation"), observed)
    baseline = Baseline("the overall mean", np.full(len(observed), observed.mean()))
    return Validation.of_ordinary(scores, baseline, len(observed))


def _described(fit: Fit, texture: Texture, source: Source, is_measured: bool) -> Fit:
    flattest, roughest = np.sqrt(np.sort(texture.variances.mean(axis=1))[[0, -1]])
    facts = {
        **fit.facts,
        "Model": _MODEL,
        "Data": f"{source.shape[0] * source.shape[1]:,} cells, sampled in patches of {_PATCH} × {_PATCH}",
        "Solver": (
            f"a mixture of {len(texture.shares)} roughnesses in overlapping blocks of {SIDE} × {SIDE} cells"
        ),
        "Noise": f"an SD of {figure(np.sqrt(texture.noise))}, "
        + ("read from the flattest ground" if is_measured else "as given"),
        "Roughness": (
            f"the signal's SD within a block runs from {figure(flattest, 2)} to {figure(roughest, 2)}"
        ),
    }
    # The tests of the EAR field say nothing about the mixture that makes the map.
    return replace(fit, facts=facts, checks=tuple(one for one in fit.checks if one.charts), verdicts=())
