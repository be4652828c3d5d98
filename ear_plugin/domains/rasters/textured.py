"""Smoothing of real imagery, in which one covariance would take the texture for signal and find no noise.

This applies the scale mixture of ``texture.py`` to a raster, with its transform, covariates, gaps and tiles.
"""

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
from ...likelihoods.transforms import NAMED_TRANSFORMS, SQUARE_ROOT, Transform, log_for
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
from .source import Block, Source, with_halo
from .texture import CENTRE, SIDE, STEP, Texture, blocks_of, is_uneven, noise_in, shows_its_noise

_PATCH_SIDE = 32
_MOST_PATCHES = 256
"""They hold some 12,000 blocks, which give the noise to within 1%."""
_MOST_READS = 400
"""Of windows, each of which gives up to four patches."""
_LEAST_COVER = 0.8
"""A patch is used only if this share of its cells have a value."""
_BRIGHTNESS_GROUPS = 4
"""To choose a transform, the noise is measured in this many groups of blocks, from dark to bright."""
_FEWEST_BLOCKS_PER_GROUP = 50
_LEAST_GAIN = 0.02
"""In log score per cell, for a stronger transform. It is what a spread of 14% in the noise's SD costs, which
texture alone can mimic."""
_TILE_SIDE = 1024
_HALO = 3 * SIDE
_COVER_WINDOW = 5
"""A cell's variance depends on the share of the cells that have a value, in a square this wide."""
_MODEL_DESCRIPTION = (
    "Local roughness: flat ground is smoothed more than edges. The parameters below are those of an EAR "
    "field with the mean roughness"
)


def sample_patches(source: Source, monitor: Monitor) -> list[Block]:
    """Small squares from all over a raster that are nearly all data, with their gaps filled by mirroring."""
    is_wide_enough = min(source.shape) >= _PATCH_SIDE
    windows = tiles(source.shape, 2 * _PATCH_SIDE)
    patches = []
    for index in monitor.each(np.random.default_rng(0).permutation(len(windows))[:_MOST_READS]):
        # A window that the raster's edge has cut short is extended backwards to its full size.
        rows, columns = (slice(max(span.stop - 2 * _PATCH_SIDE, 0), span.stop) for span in windows[index])
        block = source.read((rows, columns))
        for patch in _corner_patches(block):
            if is_wide_enough and patch.observed.mean() >= _LEAST_COVER:
                patches.append(_without_gaps(patch))
        if len(patches) >= _MOST_PATCHES:
            break
    return patches


def _corner_patches(block: Block) -> list[Block]:
    """The patch in each corner of a block. Corners that give the same patch count once."""
    height, width = block.values.shape
    tops = dict.fromkeys((0, height - _PATCH_SIDE))
    lefts = dict.fromkeys((0, width - _PATCH_SIDE))
    return [block[top : top + _PATCH_SIDE, left : left + _PATCH_SIDE] for top in tops for left in lefts]


def _without_gaps(patch: Block) -> Block:
    """Fill a patch's gaps by mirroring. They stay within its range, so any transform still applies."""
    covariates = {name: mirrored(grid, patch.observed) for name, grid in patch.covariates.items()}
    known = patch.values[patch.observed]
    values = np.clip(mirrored(patch.values, patch.observed, sloping=True), known.min(), known.max())
    return Block(values, covariates)


def transform_for_noise(patches: list[Block], lowest: float) -> Transform | None:
    """The mildest transform under which the noise is alike on dark and on bright ground.

    ``lowest`` is the least value in the raster. The result is None if that is negative, or if the patches
    hold too few blocks to tell.
    """
    if not patches or lowest < 0:
        return None
    values = np.array([patch.values for patch in patches])
    blocks = blocks_of(values)
    if len(blocks) < _FEWEST_BLOCKS_PER_GROUP * _BRIGHTNESS_GROUPS:
        return None
    untransformed = Transform("none, but the results are kept from going below zero", ClippedLink())
    transforms = [untransformed, SQUARE_ROOT, log_for(np.append(values, lowest))]

    by_brightness = blocks[np.argsort(blocks.mean(axis=1))]
    groups = [group for group in np.array_split(by_brightness, _BRIGHTNESS_GROUPS) if shows_its_noise(group)]
    if len(groups) < 2:
        return replace(
            untransformed, reason="as too little of the ground is flat to show how the noise varies"
        )

    # Against a variance v for each group, a common one loses (log mean v − mean log v) / 2 in log score.
    noises = np.array(
        [[noise_in(transform.link.to_latent(group)) for group in groups] for transform in transforms]
    )
    losses = (np.log(noises.mean(axis=1)) - np.log(noises).mean(axis=1)) / 2
    is_good_enough = losses < losses.min() + _LEAST_GAIN
    mildest = transforms[int(np.argmax(is_good_enough))]

    names = ["none", *(transform.label for transform in transforms[1:])]
    scores = ", ".join(f"{name} {loss:.3f}" for name, loss in zip(names, losses))
    reason = (
        "as the mildest under which one noise predicts both dark and bright ground (loss of log score: "
        f"{scores})"
    )
    return replace(mildest, reason=reason)


@dataclass(frozen=True, eq=False)
class TexturedRasterPlan:
    """The ``TilePlan`` that smooths a raster with a ``Texture``, after taking out the covariates' effects.

    An EAR field with the same noise is fitted to the same patches. It gives the report's parameters, and the
    ``coefficients`` of the covariates, without the intercept.
    """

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
    ) -> TexturedRasterPlan | None:
        """Fit the mixture to the ``patches`` from ``sample_patches``.

        Returns None if one covariance suits the raster, or if the user has described one: by the model, the
        boundary, or any prior but a fixed, positive ``noise_sd``.
        """
        priors = parse_priors(settings.priors)
        noise_prior = priors.pop("noise_sd", None)
        if priors or options.model != "ear" or options.boundary != "free" or not patches:
            return None
        if noise_prior is not None and not (noise_prior.kind == "fixed" and noise_prior.arguments[0] > 0):
            return None
        transform = _settled_transform(options, is_noise_given=noise_prior is not None)
        if transform is None:
            return None
        residuals = _residual_patches(patches, transform.link, options)
        if not is_uneven(residuals):
            return None

        blocks = blocks_of(residuals)
        noise = noise_in(blocks) if noise_prior is None else noise_prior.arguments[0] ** 2
        texture = Texture.learn(blocks, noise)

        with_fixed_noise = replace(settings, priors=f"noise_sd = {noise**0.5!r}")
        ear_model = fit_blocks(patches, source, replace(options, chosen=transform), with_fixed_noise)
        gaussian = ear_model.parts[0]
        coefficients = gaussian.design.prior_mean + gaussian.surface.centre.draw.regression.coefficients

        fit = _describing_texture(ear_model.fit, texture, source, is_noise_given=noise_prior is not None)
        validation = _cross_validate(texture, residuals, patches, transform.link)
        fit = with_predictive_verdicts(replace(fit, validation=validation))
        windows = tiles(source.shape, options.tile or _TILE_SIDE)
        return cls(fit, windows, options, texture, transform.link, gaussian.design, coefficients[1:])

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        """Smooth a tile with its halo. Gaps are mirrored for the filter, and get no result."""
        outer, inner = with_halo(window, _HALO, source.shape)
        block = source.read(outer)
        tile = block[inner]
        if not tile.observed.any():
            mean, sd = np.full((2, *tile.values.shape), np.nan)
            return Tile(window, NormalPrediction(mean, sd), tile.unsmoothed())

        effects = self._covariate_effects(block)
        residuals = mirrored(self.link.to_latent(block.values) - effects, block.observed, sloping=True)
        # The texture's blocks must start at the raster's even rows and columns, whatever the tile.
        extra_rows, extra_columns = (span.start % STEP for span in outer)
        padded = np.pad(residuals, [(SIDE + extra_rows, SIDE), (SIDE + extra_columns, SIDE)], "symmetric")
        surface = self.texture.smooth(padded, monitor)[extra_rows:, extra_columns:].plus(effects)

        # Mirrored cells repeat the data, and so add no certainty. The variance is divided by the share of
        # real cells nearby, but not raised past that of the noise.
        cover = ndimage.uniform_filter(block.observed.astype(float), _COVER_WINDOW, mode="constant")
        cover = np.maximum(cover, 1e-3)
        surface.variance[:] = np.maximum(surface.variance, np.minimum(surface.variance / cover, self.noise))

        surface = surface[inner][tile.observed].scattered(tile.observed)
        prediction = NormalPrediction.of_surface(surface, self.link, self.noise, self.options.uncertainty)
        return Tile(window, prediction, tile.unsmoothed())

    def _covariate_effects(self, block: Block) -> Array:
        """Xβ without the intercept, as row × column. A missing covariate or an unseen class adds nothing."""
        effects = np.zeros(block.values.size)
        for coefficient, column in zip(self.coefficients, self.design.encoder.columns(block.covariates)):
            effects += coefficient * np.nan_to_num(column)
        return effects.reshape(block.values.shape)


def _settled_transform(options: RasterOptions, is_noise_given: bool) -> Transform | None:
    """The transform, if it is known without fitting a model."""
    transform = options.chosen or NAMED_TRANSFORMS.get(options.transform)
    if transform is not None or options.transform != "auto":
        return transform
    # Automatic leaves the data as they are if any is negative, or if a prior is in their units.
    if options.ends[0] < 0 or is_noise_given:
        return NAMED_TRANSFORMS["none"]
    return None


def _residual_patches(patches: list[Block], link: Link, options: RasterOptions) -> Array:
    """The patches' latent values less the covariates' effects, as patch × row × column.

    The effects are estimated by least squares on the differences between neighbours along the rows, which
    are far less correlated than the values are.
    """
    values = link.to_latent(np.array([patch.values for patch in patches]))
    covariates = {
        name: np.array([patch.covariates[name] for patch in patches]) for name in patches[0].covariates
    }
    if not covariates or not np.ptp(values):
        return values
    forms = dict.fromkeys(options.classes, "classes")
    columns = Encoder.learn(covariates, np.ones(values.size, dtype=bool), forms).columns(covariates)
    variables = np.reshape([values.ravel(), *columns], (-1, *values.shape))
    differences = np.diff(variables).reshape(len(variables), -1)
    slopes = np.linalg.lstsq(differences[1:].T, differences[0], rcond=None)[0]
    return values - (slopes @ np.array(columns)).reshape(values.shape)


def _cross_validate(texture: Texture, residuals: Array, patches: list[Block], link: Link) -> Validation:
    """Score the prediction of each block's central cell from its other cells, against the overall mean."""
    values = np.array([patch.values for patch in patches])
    observed = blocks_of(values, like=residuals)[:, CENTRE]
    latent = texture.left_out(blocks_of(residuals)).plus(link.to_latent(observed))
    # Those variances already include the noise.
    prediction = NormalPrediction.of_surface(latent, link, 0.0, "observation")
    baseline = Baseline("the overall mean", np.full(len(observed), observed.mean()))
    return Validation.before_outliers(Scores.of(prediction, observed), baseline, len(observed))


def _describing_texture(fit: Fit, texture: Texture, source: Source, is_noise_given: bool) -> Fit:
    """The EAR field's fit, changed to describe the mixture that makes the map."""
    cell_count = source.shape[0] * source.shape[1]
    level_variances = np.sort(texture.variances.mean(axis=1))
    flattest_sd, roughest_sd = np.sqrt(level_variances[[0, -1]])
    noise_origin = "as given" if is_noise_given else "read from the flattest ground"
    facts = {
        **fit.facts,
        "Model": _MODEL_DESCRIPTION,
        "Data": f"{cell_count:,} cells, sampled in patches of {_PATCH_SIDE} × {_PATCH_SIDE}",
        "Solver": (
            f"a mixture of {len(texture.shares)} roughnesses in overlapping blocks of {SIDE} × {SIDE} cells"
        ),
        "Noise": f"an SD of {figure(np.sqrt(texture.noise))}, {noise_origin}",
        "Roughness": (
            f"the signal's SD within a block runs from {figure(flattest_sd, 2)} to {figure(roughest_sd, 2)}"
        ),
    }
    # The tests of the EAR field say nothing about the mixture, so only the sections with charts are kept.
    charted = tuple(section for section in fit.checks if section.charts)
    return replace(fit, facts=facts, checks=charted, verdicts=())
