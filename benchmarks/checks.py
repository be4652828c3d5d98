"""How often the final check fails on data with nothing wrong."""

import os
from collections import Counter
from multiprocessing import Pool

from clean_data import KINDS, failed_checks
from harness import main

FITS = int(os.environ.get("EAR_FITS", 60))


def _failures(kind, seed):
    return failed_checks(kind(seed))


def false_alarms():
    alarms = 0
    with Pool() as pool:
        for kind in KINDS:
            found = pool.starmap(_failures, [(kind, seed) for seed in range(FITS)], 1)
            alarms += sum(map(bool, found))
            names = Counter(name for failed in found for name in failed)
            yield f"{kind.__name__}: {sum(map(bool, found))} of {FITS} {dict(names) or ''}"
    yield f"in all: {alarms} of {FITS * len(KINDS)}"


if __name__ == "__main__":
    main(false_alarms)
