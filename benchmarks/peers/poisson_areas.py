"""Poisson smoothing by whichever version of the package is on the path."""

import sys
import time

import numpy as np
from ear_spatial import ear_plugin as ear

data = np.load(sys.argv[1])
graph = ear.Graph.from_links(len(data["cases"]), data["first"], data["second"], centres=data["centres"])
smooth, start = ear.smooth_areas, time.perf_counter()
result = smooth(data["cases"], graph, family="poisson", exposure=data["exposure"])
mean, (lower, upper) = result.prediction.mean, result.prediction.interval()
np.savez(
    sys.argv[1],
    mean=mean,
    lower=lower,
    upper=upper,
    converged=result.fit.converged,
    seconds=time.perf_counter() - start,
)
