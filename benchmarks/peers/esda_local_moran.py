"""Local Moran by esda on both cores, timed after its compilation and without the building of its weights."""

import sys
import time

import numpy as np
from esda import Moran_Local
from libpysal.weights import WSP
from scipy import sparse

given = np.load(sys.argv[1])
values, (first, second) = given["values"], given["links"]
half = sparse.csr_matrix((np.ones(len(first)), (first, second)), (len(values),) * 2)
weights, seconds = WSP(half + half.T).to_W(silence_warnings=True), []
for permutations in (9, 999, 9999):
    start = time.perf_counter()
    found = Moran_Local(values, weights, permutations=permutations, keep_simulations=False, n_jobs=-1, seed=1)
    seconds.append(time.perf_counter() - start)
np.savez(sys.argv[1], seconds=seconds[1:], moran=found.Is, p=found.p_sim)
