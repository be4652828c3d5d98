"""The progress bar belongs to ``stages.py`` and ``progress.py``. Numerical code only checks for a cancel."""

import re
from pathlib import Path

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin import progress, stages

CORE = Path(ear.__file__).parent


def test_no_other_file_holds_a_fraction_of_the_bar():
    moves_the_bar = re.compile(r"\.span\(|monitor\.update\(|\bStage\(")
    files = {
        path.name for path in CORE.rglob("*.py") if moves_the_bar.search(path.read_text(encoding="utf-8"))
    }
    assert files == {"progress.py", "stages.py", "settings.py"}


def test_a_stage_creeps_towards_its_end_and_never_reaches_it(monkeypatch):
    clock = iter([0.0, 1.0, 2.0, 5.0, 1000.0])
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    seen = []
    monitor = ear.Monitor(seen.append).during(stages.Stage(0.2, 0.6))
    for _ in range(4):
        monitor.check()
    assert seen[0] == seen[1] == 0.2 < seen[2] < seen[3] < seen[4] < 0.6
    assert seen[4] == pytest.approx(0.6, abs=1e-3)


def test_only_the_innermost_stage_moves_the_bar():
    seen = []
    outer = ear.Monitor(seen.append).of_run()
    inner = outer.during(stages.Stage(0.5, 1))
    outer.check()
    inner.check()
    assert set(seen) == {0.5}


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_bar_of_a_fit_never_goes_back(family):
    seen = []
    values = np.random.default_rng(0).poisson(20, 36)
    settings = ear.Settings("quick", monitor=ear.Monitor(seen.append))
    ear.smooth_areas(values, ear.Graph.from_grid((6, 6)), family=family, settings=settings)
    assert np.all(np.diff(seen) >= 0) and seen[0] < 0.1 and 0.9 < seen[-1] <= 1
