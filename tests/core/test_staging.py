import os
import stat
from pathlib import Path

import pytest
from ear_spatial.ear_plugin import InputError
from ear_spatial.ear_plugin.staging import Staging


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


def staged(folder, old, new):
    for name in old:
        (folder / name).write_text("old")
    staging = Staging()
    for name in new:
        staging.reserve(folder / name).write_text("new")
    return staging


@pytest.mark.parametrize(
    "name, stale, kept",
    [
        (
            "a.tif",
            "a.tif.ovr a.tif.msk a.tif.msk.ovr a.tif.aux.xml a.tif.ovr.aux.xml a.tfw",
            "a.qml a.shp a.prj",
        ),
        ("a.shp", "a.sbn a.sbx a.qpj a.qix a.prj a.CPG", "a.qml a.csv a.tif.ovr"),
        ("a.gpkg", "a.gpkg-wal a.gpkg-shm", "a.dbf"),
    ],
)
def test_stale_companions_go_and_other_files_stay(tmp_path, name, stale, kept):
    with staged(tmp_path, [name, *stale.split(), *kept.split()], [name]).committed():
        assert contents(tmp_path) == {name: "new", **dict.fromkeys(kept.split(), "old")}


@pytest.mark.parametrize("has_links", [True, False])
def test_a_locked_file_leaves_every_old_one_and_keeps_the_new(tmp_path, monkeypatch, has_links):
    old = ["mean.tif", "mean.tif.ovr", "sd.tif"]
    staging, replace = staged(tmp_path, old, ["mean.tif", "extra.tif", "sd.tif"]), Path.replace

    def locked(source, target):
        if tmp_path / "sd.tif" in (source, target):
            raise PermissionError(13, "It is in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    if not has_links:
        monkeypatch.setattr(os, "link", lambda *paths: os.stat(""))
    with pytest.raises(InputError, match="Cannot replace .*sd.tif.*kept in") as caught, staging.committed():
        pass
    staging.discard()
    assert contents(tmp_path) == dict.fromkeys(old, "old")
    kept = [contents(Path(folder)) for folder in str(caught.value)[:-1].split("kept in ")[1].split(", ")]
    assert kept == [{name: "new"} for name in ("mean.tif", "extra.tif", "sd.tif")]


def test_the_folder_is_not_private(tmp_path):
    """On Windows the mode 0o700 gives a folder its own access list, which files keep when they move."""
    (tmp_path / "plain").mkdir()
    folders = (Staging().reserve(tmp_path / "a.tif").parent, tmp_path / "plain")
    assert len({stat.S_IMODE(folder.stat().st_mode) for folder in folders}) == 1


def test_an_input_is_known_under_any_name(tmp_path):
    (tmp_path / "a.dbf").write_text("input")
    (tmp_path / "link.dbf").symlink_to(tmp_path / "a.dbf")
    for name in ("link.dbf", "a.shp"):
        with pytest.raises(InputError, match="also an input"):
            Staging([tmp_path / "a.dbf"]).reserve(tmp_path / name)
