"""BYM2 in PyMC, sampled by nutpie with its defaults. Compilation is not timed."""

import sys
import time

import numpy as np
import nutpie
import pymc as pm

given = dict(np.load(sys.argv[1]))
values, size = given["values"], len(given["values"])
with pm.Model() as model:
    intercept = pm.Normal("intercept", float(given["centre"]), 5)
    sd, share = pm.HalfNormal("sd", 1), pm.Beta("share", 1, 1)
    smooth, own = pm.ZeroSumNormal("smooth", 1e3, shape=size), pm.Normal("own", shape=size)
    pm.Potential("icar", -((smooth[given["first"]] - smooth[given["second"]]) ** 2).sum() / 2)
    eta = intercept + sd * (
        pm.math.sqrt(share / float(given["scaling"])) * smooth + pm.math.sqrt(1 - share) * own
    )
    if given["binary"]:
        pm.Bernoulli("y", logit_p=eta, observed=values)
    else:
        pm.Poisson("y", given["exposure"] * pm.math.exp(eta), observed=values)
compiled = nutpie.compile_pymc_model(model)
start = time.perf_counter()
trace = nutpie.sample(compiled, chains=4, draws=1000, seed=1, progress_bar=False)
seconds = time.perf_counter() - start
np.savez(
    sys.argv[1],
    seconds=seconds,
    **{name: trace.posterior[name].values for name in ("intercept", "sd", "share")},
)
