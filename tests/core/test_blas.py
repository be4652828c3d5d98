"""BLAS is held to one thread for as long as any fit runs, and is then given back."""

import sys
import threading

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin import blas

POINTS = np.random.default_rng(0).random((200, 2))
VALUES = np.sin(5 * POINTS[:, 0]) + 0.1 * np.random.default_rng(1).standard_normal(200)
PRIORS = "theta = 2; range = 0.5; anisotropy_ratio = 1; anisotropy_angle = 0"


def krige(**hooks):
    settings = ear.Settings("quick", priors=PRIORS, monitor=ear.Monitor(**hooks))
    return ear.krige_points(POINTS, VALUES, settings=settings)


def threads():
    return {control.read() for control in blas.controls()}


def set_threads(count):
    for control in blas.controls():
        control.write(count)


@pytest.fixture
def two_threads():
    if not blas.controls():
        pytest.skip("This BLAS offers no control.")
    before = max(threads())
    set_threads(2)
    yield
    set_threads(before)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_every_loaded_openblas_is_found():
    found = blas.controls()
    with open("/proc/self/maps") as maps:
        paths = {line.split()[-1] for line in maps}
    assert len(found) == sum("openblas" in path.rsplit("/")[-1] for path in paths)


@pytest.mark.slow
def test_a_fit_and_its_predictions_use_one_thread(two_threads):
    seen = set()
    kriging = krige(on_progress=lambda _: seen.update(threads()))
    assert seen == {1} and threads() == {2}
    seen.clear()
    kriging.predict(POINTS, monitor=ear.Monitor(on_progress=lambda _: seen.update(threads())))
    assert seen == {1} and threads() == {2}


@pytest.mark.slow
def test_a_graph_uses_one_thread(two_threads):
    seen, values = set(), np.random.default_rng(0).standard_normal(32**2)
    monitor = ear.Monitor(on_progress=lambda _: seen.update(threads()))
    settings = ear.Settings("quick", priors="theta = 1", monitor=monitor)
    ear.smooth_areas(values, ear.Graph.from_grid((32, 32)), settings=settings)
    assert seen == {1}


def test_a_cancelled_fit_gives_the_threads_back(two_threads):
    with pytest.raises(ear.Cancelled):
        krige(is_cancelled=lambda: True)
    assert threads() == {2}


@pytest.mark.slow
def test_the_last_of_two_fits_gives_the_threads_back(two_threads):
    """The first to start is also the first to end."""
    started, may_end = threading.Event(), threading.Event()
    second = threading.Thread(target=lambda: krige(on_progress=lambda _: (started.set(), may_end.wait(60))))

    def start_second(_):
        if not started.is_set():
            second.start()
            started.wait(60)

    krige(on_progress=start_second)
    between = threads()
    may_end.set()
    second.join()
    assert between == {1} and threads() == {2}


@pytest.mark.slow
def test_results_do_not_depend_on_the_threads_allowed(two_threads):
    first = krige().predict(POINTS).mean
    set_threads(1)
    np.testing.assert_array_equal(krige().predict(POINTS).mean, first)


@pytest.mark.slow
def test_a_blas_without_controls_is_left_alone(two_threads, monkeypatch):
    real, seen = blas.controls(), set()
    monkeypatch.setattr(blas, "_FUNCTIONS", [("no_such_reader", "no_such_writer")])
    with monkeypatch.context() as patch:
        patch.setattr(blas, "controls", blas.controls.__wrapped__)
        kriging = krige(on_progress=lambda _: seen.update(control.read() for control in real))
    assert seen == {2} and np.isfinite(kriging.predict(POINTS).mean).all()
