"""Tiles outside QGIS."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin import stages
from ear_spatial.ear_plugin.domains.rasters import cell_sample as survey
from ear_spatial.ear_plugin.domains.rasters import file_source
from rasterio.control import GroundControlPoint
from simulation import clouds, ear_grid

QUICK = ear.Settings("quick")
SHAPE = (300, 260)


def share_of_tiles(fraction):
    """From the progress of a whole run. It is negative during the fit."""
    maps = stages.for_raster(SHAPE[0] * SHAPE[1]).maps
    return (fraction - maps.start) / (maps.end - maps.start)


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
    return save(tmp_path / "шум.tif", ear_grid(rng, SHAPE) + rng.standard_normal(SHAPE))


@pytest.mark.slow
def test_tiles_leave_no_seams(noisy):
    _, whole, sd = run(noisy, "whole")
    fit, tiled, tiled_sd = run(noisy, "tiled", tile=64)
    assert fit.facts["Tiles"].startswith("25")
    assert np.max(np.abs(tiled - whole) / sd) < 0.02
    np.testing.assert_allclose(tiled_sd, sd, rtol=0.01)


@pytest.mark.slow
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
    monkeypatch.setattr(survey, "_MOST_CELLS", 3000)
    _, tiled, tiled_sd = run(source, "tiled", tile=128, **options)
    assert np.max(np.abs(tiled - whole)[gaps] / sd[gaps]) < 0.02
    np.testing.assert_allclose(tiled_sd, sd, rtol=0.03)


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """With no workers yet."""
    distributed = pytest.importorskip("distributed")
    (tmp_path / "ear_spatial").symlink_to(Path(ear.__file__).parent.parent)
    monkeypatch.syspath_prepend(tmp_path)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    scheduler = {"dashboard_address": "127.0.0.1:0"}
    local = distributed.LocalCluster(n_workers=0, scheduler_kwargs=scheduler, **options)
    with local, distributed.Client(local) as client:
        yield local, client


def watched(*arguments, **options):
    return ear.Settings("quick", monitor=ear.Monitor(*arguments, **options))


@pytest.mark.slow
def test_late_workers_are_kept_busy_and_losing_one_changes_nothing(noisy, cluster, monkeypatch):
    (workers, client), victims, submitted, in_flight = cluster, [], [], []
    submit = client.submit
    monkeypatch.setattr(client, "submit", lambda *a, **k: submitted.append(1) or submit(*a, **k))

    def start_workers(message):
        if "no workers yet" in message:
            threading.Timer(1, workers.scale, [2]).start()

    def kill_midway(fraction):
        if submitted:
            in_flight.append(len(submitted) - 1 - round(42 * share_of_tiles(fraction)))
        if share_of_tiles(fraction) > 0.5 and not victims:
            victims.extend(client.run(os.getpid).values())
            os.kill(victims[0], 9)

    _, *local = run(noisy, "local", tile=48)
    _, *remote = run(noisy, "remote", tile=48, client=client, settings=watched(kill_midway, start_workers))
    assert victims and max(in_flight) >= 4
    np.testing.assert_array_equal(remote, local)


@pytest.mark.slow
def test_a_cancel_is_heard_while_there_are_no_workers(noisy, cluster):
    cancel = threading.Event()
    settings = watched(None, lambda _: threading.Timer(0.5, cancel.set).start(), cancel.is_set)
    with pytest.raises(ear.Cancelled):
        run(noisy, "never", tile=48, client=cluster[1], settings=settings)


@pytest.mark.slow
@pytest.mark.parametrize("remote", [False, True])
def test_a_brief_outage_is_waited_out_and_a_long_one_is_named(noisy, request, monkeypatch, remote):
    workers, client = request.getfixturevalue("cluster") if remote else (None, None)
    away, outages = noisy.with_name("away.tif"), []
    if remote:
        workers.scale(1)
        client.wait_for_workers(1)

    def interrupt(fraction):
        if share_of_tiles(fraction) > 0.3 and outages:
            noisy.rename(away)
            outages.pop().start()

    _, *expected = run(noisy, "steady", tile=48)
    outages.append(threading.Timer(1, away.rename, [noisy]))
    _, *found = run(noisy, "out", tile=48, client=client, settings=watched(interrupt))
    np.testing.assert_array_equal(found, expected)
    monkeypatch.setattr(file_source, "PATIENCE", 0.1)
    if remote:
        client.run(exec, f"import {file_source.__name__} as source; source.PATIENCE = 0.1")
    outages.append(threading.Timer(0, int))
    with pytest.raises(ear.InputError, match="could not be read for 0.1 s"):
        run(noisy, "out", tile=48, client=client, settings=watched(interrupt))
    np.testing.assert_array_equal(rasterio.open(noisy.with_name("out mean.tif")).read(1), expected[0])


def test_a_mask_beside_a_nodata_value_and_control_points(tmp_path):
    values, valid = ear_grid(np.random.default_rng(0), (20, 20)), np.full((20, 20), 255, "uint8")
    values[3, 4], valid[9, 9] = -9999, 0
    points = [GroundControlPoint(r, c, 5e5 + 30 * c, 5e6 - 30 * r) for r in (0, 20) for c in (0, 20)]
    profile = {"dtype": "float32", "nodata": -9999, "gcps": points, "crs": "EPSG:32633"}
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", 20, 20, 1, **profile) as file:
        file.write(values.astype("float32"), 1)
        file.write_mask(valid)
    settings = ear.Settings("quick", priors="theta = 2; anisotropy_ratio = 1; anisotropy_angle = 0")
    _, mean, sd = run(tmp_path / "in.tif", "out", fill=True, settings=settings)
    assert np.argwhere(sd > 0).tolist() == [[3, 4], [9, 9]] and mean.min() > -5
    written, crs = rasterio.open(tmp_path / "out mean.tif").gcps
    assert [(p.x, p.y) for p in written] == [(p.x, p.y) for p in points] and crs.to_epsg() == 32633


def test_a_palette_and_the_source_of_a_virtual_raster_are_refused(noisy):
    virtual, classes = noisy.with_name("virtual.vrt"), noisy.with_name("classes.tif")
    rasterio.shutil.copy(noisy, virtual, driver="VRT")
    with pytest.raises(ear.InputError, match="part of one"):
        ear.process_raster_file(virtual, noisy)
    place = {"transform": rasterio.Affine(30, 0, 5e5, 0, -30, 5e6), "dtype": "uint8", "nodata": 0}
    with rasterio.open(classes, "w", "GTiff", 20, 20, 1, **place) as file:
        file.write(10 * (np.indices((20, 20), "uint8")[0] // 4), 1)
        file.write_colormap(1, {10: (0, 255, 0, 255)})
    with pytest.raises(ear.InputError, match="values are classes"):
        run(classes, "out", fill=True)


@pytest.mark.slow
def test_cancelling_keeps_the_old_output(noisy):
    output, progress = noisy.with_name("out.tif"), [0.0]
    output.write_text("old")
    monitor = ear.Monitor(progress.append, is_cancelled=lambda: share_of_tiles(progress[-1]) > 0.4)
    with pytest.raises(ear.Cancelled):
        ear.process_raster_file(noisy, output, tile=64, settings=ear.Settings("quick", monitor=monitor))
    assert output.read_text() == "old" and len(list(noisy.parent.iterdir())) == 2
    with pytest.raises(ear.InputError, match="path of an input"):
        ear.process_raster_file(noisy, noisy)
