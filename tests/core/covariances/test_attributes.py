"""A covariance that depends on the sites' attributes needs no change to the dense or the Vecchia solver.

The example is a spatially varying slope: C(sᵢ − sⱼ) + xᵢ xⱼ D(sᵢ − sⱼ), for sites with a covariate x.
"""

import numpy as np
import pytest
from ear_spatial.ear_plugin.covariances.covariance import Covariance, CovarianceModel
from ear_spatial.ear_plugin.covariances.separation import Geometry
from ear_spatial.ear_plugin.domains.points.dense_solver import DensePointSolver
from ear_spatial.ear_plugin.domains.points.replicates import DistinctPlaces
from ear_spatial.ear_plugin.domains.points.vecchia import LIKELIHOOD_NEIGHBOURS, OrderedPlaces
from ear_spatial.ear_plugin.domains.points.vecchia_solver import VecchiaSolver
from ear_spatial.ear_plugin.linalg.regression import CoefficientPosterior
from ear_spatial.ear_plugin.model.solver import ParameterDraw
from ear_spatial.ear_plugin.progress import QUIET
from scipy.spatial.distance import cdist

VALUES = {"level": 2.0, "slope": 0.5, "nugget": 0.3}


class WithCovariate(Geometry):
    def separate(self, first, second):
        return np.hypot(first[0] - second[0], first[1] - second[1]), first[2] * second[2]


class VaryingSlope(Covariance):
    def __call__(self, distances, products):
        (level, of_level), (slope, of_slope) = self.terms
        return level * of_level(distances) + slope * products * of_slope(distances)

    def variances_at(self, sites):
        (level, _), (slope, _) = self.terms
        return level + slope * sites[:, 2] ** 2


class VaryingSlopeModel(CovarianceModel):
    geometry = WithCovariate()

    def at(self, values):
        terms = (values["level"], lambda d: np.exp(-d / 3)), (values["slope"], lambda d: np.exp(-d / 8))
        return VaryingSlope(terms, values["nugget"], self.geometry)


def plain_covariance(first, second):
    distances = cdist(first[:, :2], second[:, :2])
    return 2 * np.exp(-distances / 3) + 0.5 * np.outer(first[:, 2], second[:, 2]) * np.exp(-distances / 8)


def sites_and_columns(count):
    rng = np.random.default_rng(count)
    sites = np.column_stack([10 * rng.random((count, 2)), rng.standard_normal(count)])
    return sites, np.column_stack([rng.standard_normal(count), np.ones(count), sites[:, 2]])


@pytest.mark.parametrize("kind", ["dense", "vecchia"])
def test_the_likelihood_is_exact(kind):
    """With so few sites, Vecchia's method conditions each on all the earlier ones."""
    sites, columns = sites_and_columns(LIKELIHOOD_NEIGHBOURS + 1)
    if kind == "dense":
        solver = DensePointSolver(VaryingSlopeModel(), sites, columns)
    else:
        solver = VecchiaSolver(VaryingSlopeModel(), OrderedPlaces.of(DistinctPlaces.of(sites)), columns)
    gram = solver.gram(VALUES)
    matrix = plain_covariance(sites, sites) + 0.3 * np.eye(len(sites))
    assert gram.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(gram.matrix, columns.T @ np.linalg.solve(matrix, columns), atol=1e-7)


def test_kriging_is_exact():
    sites, columns = sites_and_columns(40)
    targets, target_columns = sites_and_columns(5)
    solver = DensePointSolver(VaryingSlopeModel(), sites, columns)
    coefficients = CoefficientPosterior.from_gram(solver.gram(VALUES), np.eye(2), 0.0)
    found = solver.krige(ParameterDraw(VALUES, coefficients), targets, target_columns[:, 1:], QUIET)

    both = np.vstack([sites, targets])
    design = np.vstack([columns, target_columns])[:, 1:]
    joint = plain_covariance(both, both) + design @ design.T
    weights = np.linalg.solve(joint[:40, :40] + 0.3 * np.eye(40), joint[:40, 40:])
    np.testing.assert_allclose(found.mean, weights.T @ columns[:, 0], atol=1e-7)
    np.testing.assert_allclose(found.variance, np.diag(joint[40:, 40:] - weights.T @ joint[:40, 40:]))
