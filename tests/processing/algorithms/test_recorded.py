import json
import os

import numpy as np
import pytest
from recordings import RUNS, outputs
from simulation import rms
from toolbox import ROOT

PATH = ROOT / "tests" / "data" / "recorded.json"


@pytest.mark.usefixtures("plugin")
@pytest.mark.parametrize("case", RUNS)
def test_recorded_outputs(case, tmp_path):
    """Other libraries round otherwise, and so sample otherwise. At an ESS of 100, runs differ by √0.02 SD."""
    found, recorded = outputs(case, tmp_path), json.loads(PATH.read_text())
    if os.environ.get("EAR_RECORD"):
        recorded[case] = found
        PATH.write_text(
            "{\n" + ",\n".join(f'"{key}": {json.dumps(x)}' for key, x in recorded.items()) + "\n}\n"
        )
    found, expected = np.array(found), np.array(recorded[case])
    if len(expected) == 2:
        assert rms((found[0] - expected[0]) / expected[1]) < 0.28 and rms(found[1] / expected[1] - 1) < 0.2
    else:
        np.testing.assert_allclose(found, expected, rtol=0.05 if "compare" in case else 1e-4)
