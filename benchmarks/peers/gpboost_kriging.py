"""GPBoost: exponential covariance, Vecchia with 20 neighbours, and a linear trend."""

import sys
import time

import gpboost
import numpy as np

given = dict(np.load(sys.argv[1]))
points, targets = given["points"], given["targets"]
design, new_design = (
    np.column_stack([np.ones(len(rows)), rows - points.mean(axis=0)]) for rows in (points, targets)
)
start = time.perf_counter()
model = gpboost.GPModel(gp_coords=points, cov_function="exponential", gp_approx="vecchia", num_neighbors=20)
model.fit(y=given["values"], X=design)
found = model.predict(gp_coords_pred=targets, X_pred=new_design, predict_var=True)
np.savez(sys.argv[1], mean=found["mu"], sd=np.sqrt(found["var"]), seconds=time.perf_counter() - start)
