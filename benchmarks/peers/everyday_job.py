"""One job through QGIS, with its report, by whichever version of the package is on the path."""

import os
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT / "scripts"))


def run(algorithm, parameters):
    import headless

    headless.start()
    import processing

    outputs = dict.fromkeys(["OUTPUT", "OUTPUT_SD", "OUTPUT_REPORT"], "TEMPORARY_OUTPUT")
    start = time.perf_counter()
    processing.run(f"ear:{algorithm}", {**parameters, **outputs})
    return time.perf_counter() - start


given = {key: value.item() for key, value in np.load(sys.argv[1]).items()}
seconds = run(given.pop("algorithm"), given)
np.savez(sys.argv[1], seconds=seconds)
os._exit(0)  # QGIS can crash in tearing itself down.
