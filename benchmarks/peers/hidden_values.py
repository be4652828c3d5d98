"""Predicts hidden values by whichever version of the package is on the path."""

import sys

import numpy as np
from ear_spatial import ear_plugin as ear

given = dict(np.load(sys.argv[1]))
if "targets" in given:
    fitted = ear.krige_points(given["points"], given["values"])
    found = fitted.predict(given["targets"], uncertainty="observation")
else:
    found = ear.fill_gaps(given["values"]).prediction
np.savez(sys.argv[1], mean=found.mean, sd=found.sd)
