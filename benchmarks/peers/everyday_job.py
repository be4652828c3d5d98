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

    toolbox = headless.start()[1].provider
    import processing
    from qgis.core import QgsProcessingFeedback

    transforms = toolbox.algorithm(algorithm).parameterDefinition("TRANSFORM").options()
    if "Automatic" in transforms:
        parameters = {"TRANSFORM": transforms.index("Automatic"), **parameters}
    outputs = dict.fromkeys(["OUTPUT", "OUTPUT_SD", "OUTPUT_REPORT"], "TEMPORARY_OUTPUT")
    feedback, start, shown = QgsProcessingFeedback(), time.perf_counter(), [(0, 0)]
    feedback.progressChanged.connect(lambda x: shown.append((time.perf_counter() - start, x / 100)))
    processing.run(f"ear:{algorithm}", {**parameters, **outputs}, feedback=feedback)
    seconds, (times, shares) = time.perf_counter() - start, np.transpose(shown)
    # The bar stands still between updates, so it is furthest out just before or after one.
    drift = max(np.max(times[1:] / seconds - shares[:-1]), np.max(shares - times / seconds))
    return {"seconds": seconds, "drift": drift}


given = {key: value.item() for key, value in np.load(sys.argv[1]).items()}
np.savez(sys.argv[1], **run(given.pop("algorithm"), given))
os._exit(0)  # QGIS can crash in tearing itself down.
