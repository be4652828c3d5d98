"""A model that asks for more than its domain declares is refused, with a remedy."""

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear

RNG = np.random.default_rng(0)
POINTS = RNG.random((40, 2))
VALUES = RNG.poisson(9, 40)


@pytest.mark.parametrize(
    "options, task",
    [
        ({"family": "poisson"}, "fit this family"),
        ({"group_field": np.arange(40) % 4}, "take groups"),
        ({"covariates": {"x": RNG.random(40)}, "curved_effects": True}, "take curved effects"),
        ({"values": ["<5", *map(str, VALUES[1:])]}, "fit censored values"),
        ({"inference": "laplace"}, "fit Gaussian data by Nested Laplace"),
    ],
)
def test_what_the_gibbs_sampler_lacks(options, task):
    with pytest.raises(ear.InputError, match=f"The Gibbs sampler cannot {task}. .*use the collapsed sampler"):
        ear.krige_points(POINTS, **{"values": VALUES, **options}, sampler="gibbs")


def test_a_mesh_cannot_sample_counts():
    with pytest.raises(ear.InputError, match="on a mesh cannot fit this family by MCMC. Use Automatic"):
        ear.krige_points(POINTS, VALUES, family="poisson", model="spde", inference="mcmc")
