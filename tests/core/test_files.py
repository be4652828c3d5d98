"""Tiles outside QGIS."""

import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
from distributed import Client, LocalCluster
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.rasters import survey
from simulation import clouds, ear_grid

QUICK = ear.Settings("quick")


def save(path, values):
    with rasterio.open(
        path,
        "w",
        "GTiff",
        *values.shape[::-1],
        1,
        "EPSG:32633",
        rasterio.Affine(30, 0, 5e5, 0, -30, 5e6),
        "float32",
        -9999,
    ) as file:
        file.write(np.nan_to_num(values, nan=-9999).astype("float32"), 1)
    return path


def run(source, name, **options):
    paths = [source.with_name(f"{name} {part}.tif") for part in ("mean", "sd")]
    fit = ear.process_raster_file(source, *paths, **{"settings": QUICK, **options})
    return fit, *(rasterio.open(path).read(1) for path in paths)


@pytest.fixture
def noisy(tmp_path):
    rng = np.random.default_rng(0)
    return save(tmp_path / "шум.tif", ear_grid(rng, (300, 260)) + rng.standard_normal((300, 260)))


def test_tiles_leave_no_seams(noisy):
    _, whole, sd = run(noisy, "whole")
    fit, tiled, tiled_sd = run(noisy, "tiled", tile=64)
    assert fit.facts["Tiles"].startswith("25")
    assert np.max(np.abs(tiled - whole) / sd) < 0.02
    np.testing.assert_allclose(tiled_sd, sd, rtol=0.01)


def test_tiles_of_a_raster_with_gaps_leave_no_seams(tmp_path, monkeypatch):
    rng = np.random.default_rng(1)
    gaps = clouds(rng, (40, 420), 0.15, 6)
    source = save(tmp_path / "in.tif", np.where(gaps, np.nan, ear_grid(rng, (40, 420))))
    options = {
        "fill": True,
        "settings": ear.Settings(
            "quick",
            priors="spatial_sd = 1; noise_sd = 0.1; theta = 2; range = 20; anisotropy_ratio = 1; "
            "anisotropy_angle = 0",
        ),
    }
    _, whole, sd = run(source, "whole", **options)
    monkeypatch.setattr(survey, "_MOST", 3000)
    _, tiled, tiled_sd = run(source, "tiled", tile=128, **options)
    assert np.max(np.abs(tiled - whole)[gaps] / sd[gaps]) < 0.02
    np.testing.assert_allclose(tiled_sd, sd, rtol=0.03)


def test_losing_a_worker_changes_nothing(noisy, tmp_path, monkeypatch):
    (tmp_path / "ear_spatial").symlink_to(Path(ear.__file__).parent.parent)
    monkeypatch.syspath_prepend(tmp_path)
    _, *local = run(noisy, "local", tile=48)
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill_midway(fraction):
            if fraction > 0.6 and victims:
                os.kill(victims.pop(), 9)

        _, *remote = run(
            noisy,
            "remote",
            tile=48,
            client=client,
            settings=ear.Settings("quick", monitor=ear.Monitor(kill_midway)),
        )
    assert not victims
    np.testing.assert_array_equal(remote, local)


def test_cancelling_keeps_the_old_output(noisy):
    output, progress = noisy.with_name("out.tif"), [0.0]
    output.write_text("old")
    monitor = ear.Monitor(progress.append, is_cancelled=lambda: progress[-1] > 0.6)
    with pytest.raises(ear.Cancelled):
        ear.process_raster_file(noisy, output, tile=64, settings=ear.Settings("quick", monitor=monitor))
    assert output.read_text() == "old" and len(list(noisy.parent.iterdir())) == 2
    with pytest.raises(ear.InputError, match="path of an input"):
        ear.process_raster_file(noisy, noisy)
