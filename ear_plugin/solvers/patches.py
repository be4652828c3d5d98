"""Many areas: a likelihood from a sample of patches, and predictions blended over patches that cover all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, Values
from ..covariances.spectra import Frequencies, Spectrum
from ..covariances.variances import noise_variance
from ..errors import InputError
from ..lattices.atlas import Atlas, Patch
from ..progress import Monitor
from .algebra import Draw, Gram, Moments
from .dense_areas import DenseAreaSolver
from .spectral import AreaSolver, SpectralSolver


class PatchSolver(AreaSolver):
    is_costly = is_large = True
    draws = 4

    def __init__(
        self, atlas: Atlas, spectrum: Spectrum, columns: Array, observed: Array, errors: Array
    ) -> None:
        self.atlas, self.columns, self.observed, self.errors = atlas, columns, observed, errors
        self.whole = Frequencies(*atlas.spectrum)
        self.spectrum = replace(spectrum, whole=self.whole, patch_variance=float(columns[observed, 0].var()))
        cores = [(patch, observed[patch.sites] & (patch.rings == 0)) for patch in atlas.sample]
        self.counted = (np.cumsum(observed) - 1)[np.concatenate([patch.sites[seen] for patch, seen in cores])]
        if len(self.counted) < 50:
            raise InputError(
                "Too few of these many areas have a value. Krige the centroids of those that do."
            )
        self._parts = [self._solver(patch, seen) for patch, seen in cores if seen.any()]
        self.name = (
            f"overlapping patches of the graph, with the parameters estimated on {len(self.counted):,} areas"
        )

    def _solver(self, patch: Patch, seen: Array) -> SpectralSolver | DenseAreaSolver:
        frequencies = Frequencies.from_basis(patch.basis)
        columns = self.columns[patch.sites]
        errors = self.errors[patch.sites]
        if not errors.any() and not self.atlas.normalised and seen.mean() > 0.7:
            return SpectralSolver(patch.basis, frequencies, self.spectrum, columns, seen)
        return DenseAreaSolver(
            patch.basis.vectors * patch.scales[:, None], frequencies, self.spectrum, columns, seen, errors
        )

    def gram(self, values: Values) -> Gram:
        return Gram.total(part.gram(values) for part in self._parts)

    def _sizes(self, values: Values) -> tuple[int, int]:
        """The sizes of a core and a patch. The harder the smoothing, the farther it reaches."""
        variances = self.spectrum.variances(values, self.whole)
        noise = 1 / np.mean(
            self.observed / (noise_variance(values) + self.errors + 1e-9 * np.median(variances))
        )
        reach = (np.pi * max(self.whole.shares @ (variances / (variances + noise)), 1e-6)) ** -0.5
        halo = float(np.clip(3.5 * reach, 4, 9))
        return int((2.6 * halo + 6) ** 2), int((4.6 * halo + 6) ** 2)

    def smooth(self, draw: Draw, monitor: Monitor) -> tuple[Moments, Moments]:
        sums, total = np.zeros((4, len(self.observed))), np.zeros(len(self.observed))
        for patch in self.atlas.cover(*self._sizes(draw.values), monitor):
            seen, weights = self.observed[patch.sites], patch.weights
            total[patch.sites] += weights
            surface, left_out = self._solver(patch, seen).smooth(draw, monitor.silent())
            sums[:2, patch.sites] += weights * [surface.mean, surface.variance]
            sums[2:, patch.sites[seen]] += weights[seen] * [left_out.mean, left_out.variance]
        return Moments(*sums[:2] / total), Moments(*sums[2:] / total)[self.observed]
