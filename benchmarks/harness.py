"""Timing, peers and the command line that the benchmarks share."""

import compileall
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from ear_spatial.ear_plugin import Monitor, Settings
from ear_spatial.ear_plugin.results.predictions import NormalPrediction
from ear_spatial.ear_plugin.results.scores import Scores

ROOT, RELEASE = Path(__file__).resolve().parent.parent, "036cb62"
PEERS = {
    "gpboost_kriging": ["gpboost"],
    "nutpie_bym2": ["pymc", "nutpie"],
    "esda_local_moran": ["esda", "numba"],
}


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def watched(function):
    """The seconds that ``function(settings)`` takes, and the longest that a cancel would have waited."""
    asked = [time.perf_counter()]
    function(Settings(monitor=Monitor(is_cancelled=lambda: bool(asked.append(time.perf_counter())))))
    asked.append(time.perf_counter())
    return asked[-1] - asked[0], np.diff(asked).max()


def _with_peak(function, arguments):
    result = function(*arguments)
    status = Path("/proc/self/status").read_text()
    return result, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def alone(function, *arguments):
    """The result and the peak memory in GB, from a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def _exchange(python, name, path_to_add, arrays):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "exchange.npz"
        np.savez(path, **arrays)
        script = Path(__file__).parent / "peers" / f"{name}.py"
        subprocess.run([python, script, path], check=True, env={**os.environ, "PYTHONPATH": path_to_add})
        return dict(np.load(path))


def peer(name, **arrays):
    """The peers need a newer NumPy than QGIS allows, so they get an environment of their own."""
    home = Path(os.environ["EAR_PEERS"])
    if not (home / "bin" / "python").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
    subprocess.run([home / "bin" / "pip", "install", "-q", *PEERS[name]], check=True)
    return _exchange(home / "bin" / "python", name, "", arrays)


def this_version(name, **arrays):
    return _exchange(sys.executable, name, os.environ["PYTHONPATH"], arrays)


def both_versions(name, **arrays):
    """What a script gives with this checkout, then with the first release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", "--prefix=ear_spatial/", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        # As they would be after their first use.
        for package in (ROOT, Path(folder) / "ear_spatial"):
            for part in ("ear_plugin", "processing_algorithms"):
                compileall.compile_dir(package / part, quiet=1)
        return [_exchange(sys.executable, name, path, arrays) for path in (os.environ["PYTHONPATH"], folder)]


@contextmanager
def busy_core():
    """Another program holds one core meanwhile."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
        try:
            yield
        finally:
            rival.kill()


@contextmanager
def one_core():
    """Processes that are started meanwhile may use only one."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def restricted(name):
    path = Path(os.environ.get("EAR_DATA", "")) / name
    if not path.exists():
        sys.exit(
            f"This case needs {name}, which may not be redistributed. Set EAR_DATA to its folder; see "
            "docs/benchmarks.md."
        )
    return str(path)


def score(mean, sd, truth):
    scores = Scores.of(NormalPrediction(mean, sd), truth)
    return f"RMSE {scores.rmse:.4g}, CRPS {scores.crps:.4g}, coverage {scores.coverage:.1%}"


def main(*cases):
    named = {case.__name__: case for case in cases}
    for name in sys.argv[1:] or named:
        for line in named[name]():
            print(f"{name}: {line}", flush=True)
