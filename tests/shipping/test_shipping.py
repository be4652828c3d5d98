"""The zip, the wheel and the git URL, each away from the checkout."""

import configparser
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
from qgis import core
from toolbox import ROOT, data

SOURCE = ["__init__.py", "ear_plugin", "processing_algorithms"]
FIT = (
    "import numpy; from ear_spatial import ear_plugin as e; print(e.__file__, "
    "e.smooth_raster(numpy.eye(8)).prediction.mean.mean().round(3))"
)


def call(*command, **options):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=480, check=False, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return call(ROOT / "scripts" / "package.sh", tmp_path_factory.mktemp("dist")).strip()


def test_the_zip_meets_the_repository_rules(archive):
    with zipfile.ZipFile(archive) as file:
        names, metadata = file.namelist(), configparser.ConfigParser()
        metadata.read_string(file.read("ear_spatial/metadata.txt").decode())
    general = dict(metadata["general"])
    assert os.path.getsize(archive) < 25e6 and all(name.startswith("ear_spatial/") for name in names)
    assert not [
        name
        for name in names
        if "/." in name or "__pycache__" in name or name.endswith((".so", ".dll", ".sh"))
    ]
    assert {"ear_spatial/LICENSE", f"ear_spatial/{general['icon']}"} <= set(names)
    assert (general["hasprocessingprovider"], general["qgismaximumversion"]) == ("yes", "4.99")
    assert f'version = "{general["version"]}"' in (ROOT / "pyproject.toml").read_text()


@pytest.mark.slow
def test_no_bandit_finding():
    assert (
        json.loads(call(sys.executable, "-m", "bandit", "-qr", "-f", "json", *SOURCE, cwd=ROOT))["results"]
        == []
    )


@pytest.mark.slow
def test_no_finding_of_a_secret(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path)
    scan = [sys.executable, "-m", "detect_secrets", "--cores", "1", "scan", "--all-files", "--no-verify"]
    assert json.loads(call(*scan, cwd=tmp_path))["results"] == {}


@pytest.mark.slow
def test_static_check_for_qgis_4():
    # QGS105 objects to passing iface on from classFactory. QGS2 is experimental, and not about versions.
    assert (
        call(sys.executable, "-m", "flake8", "--select=QGS", "--extend-ignore=QGS105,QGS2", *SOURCE, cwd=ROOT)
        == ""
    )


def test_nothing_needs_more_than_the_oldest_libraries():
    """The calls that have caught us out. ``scripts/test_libraries.sh`` is the full test."""
    newer = r"query\w*\(.*workers=|quantile\(.*method=|spines\[\[|make_valid|Nelder-Mead|= np\.ndarray\["
    paths = [path for folder in SOURCE[1:] for path in (ROOT / folder).rglob("*.py")]
    assert [p.name for p in paths if re.search(newer, p.read_text(encoding="utf-8"))] == ["portable.py"]


@pytest.mark.slow
def test_the_desktop(archive, tmp_path):
    profile = tmp_path / "profiles" / "default" / "QGIS"
    profile.mkdir(parents=True)
    (profile / "QGIS3.ini").write_text(
        "[qgis]\ncheckVersion=false\n[app]\naskToSaveMemoryLayers=false\nplugin_installer\\checkOnStart=false\n[core]\nNewsFeed\\httpsfeedqgisorg\\disabled=true\n"
    )
    environment = {**os.environ, "QT_QPA_PLATFORM": "xcb", "EAR_SESSION": str(tmp_path), "EAR_ZIP": archive}
    script = ROOT / "tests" / "shipping" / "desktop_session.py"
    call(
        "xvfb-run",
        "-a",
        "-s",
        "-screen 0 1400x1000x24",
        "qgis",
        "--nologo",
        "--noversioncheck",
        "--profiles-path",
        tmp_path,
        "--code",
        script,
        env=environment,
        cwd=tmp_path,
    )
    seen = json.loads((tmp_path / "seen.json").read_text())
    assert seen["errors"] == [] and len(seen["tutorials"]) == 8
    assert [
        (name, key) for name, checks in seen["tutorials"].items() for key in checks if not checks[key]
    ] == []
    assert len(seen["ran"]) == 16 and [name for name, run in seen["ran"].items() if not run["ok"]] == []
    for run in seen["ran"].values():
        assert [is_on for _, _, is_on in run["layers"]] == [index == 0 for index in range(len(run["layers"]))]
        assert all(run["group"] in (name, None) for name, _ in run["reports"]) and len(run["slots"]) <= 6
    kriged, smoothed = seen["ran"]["krigepoints"], seen["ran"]["smoothareas"]
    assert kriged["group"] == kriged["reports"][0][0] == "Krige points: zinc in Meuse soil samples"
    assert [layer[:2] for layer in kriged["layers"]] == [
        [name, "singlebandpseudocolor"]
        for name in ("zinc estimate", "zinc estimate, faded where unsure", "zinc uncertainty (SD)")
    ]
    assert kriged["slots"] == ["OUTPUT", "OUTPUT_SD", "OUTPUT_REPORT"]
    assert smoothed["layers"] == [["deaths relative risk", "graduatedSymbol", True]] and smoothed["turns"] > 5
    assert [name.rpartition(" ")[2] for name in seen["batch"]] == ["[0]", "[summary]"]
    assert seen["reloaded"] == [1, 16] and seen["left"] == [0, False, False]


@pytest.mark.skipif(core.Qgis.QGIS_VERSION_INT < 34000, reason="Debian 12's qgis_process launcher is broken")
def test_qgis_process(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path / ".local/share/QGIS/QGIS3/profiles/default/python/plugins")
    environment = {**os.environ, "HOME": str(tmp_path), "XDG_DATA_HOME": str(tmp_path / ".local/share")}
    environment.pop("QGIS_CUSTOM_CONFIG_PATH", None)
    call("qgis_process", "plugins", "enable", "ear_spatial", env=environment)
    arguments = [f"INPUT={data('boston.gpkg')}", "FIELD=LOGVALUE", f"OUTPUT={tmp_path / 'out.gpkg'}"]
    printed = call("qgis_process", "--json", "run", "ear:smoothareas", "--", *arguments, env=environment)
    assert json.loads(printed[printed.index("{") :])["results"]["R_HAT"] <= 1.01


@pytest.mark.slow
def test_compiled_libraries_are_first_imported_on_a_thread_that_ends(archive, tmp_path):
    """Imported on one of QGIS's own threads, they crash a later run there."""
    shutil.unpack_archive(archive, tmp_path)
    code = f"""
import sys, threading
sys.path.append({str(ROOT / "scripts")!r})
import headless
from qgis.core import QgsProcessingContext, QgsProcessingFeedback
algorithm = headless.start()[1].provider.algorithm("smoothareas")
importers = dict()
class Watch:
    def find_spec(self, name, *rest):
        importers.setdefault(name, threading.current_thread())
sys.meta_path.insert(0, Watch())
parameters = dict(INPUT={data("columbus.gpkg")!r}, FIELD="CRIME", OUTPUT="memory:", EFFORT=0)
algorithm.run(parameters, QgsProcessingContext(), QgsProcessingFeedback())
print([importers["scipy.fft"].is_alive()], flush=True)
__import__("os")._exit(0)
"""
    assert "[False]" in call(sys.executable, "-c", code, cwd=tmp_path)


BROKEN = {
    "absent": None,
    "built for another NumPy": "raise ValueError('numpy.dtype size changed')",
    "without its library": "raise ImportError('dlopen failed', name='_fitpack')",
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", BROKEN)
def test_the_plugin_loads_without_a_working_scipy(archive, tmp_path, fault):
    shutil.unpack_archive(archive, tmp_path)
    if BROKEN[fault]:
        (tmp_path / "scipy.py").write_text(BROKEN[fault])
    code = f"""
import sys
sys.modules.update(shapely=None, matplotlib=None, rasterio=None)
if {fault == "absent"}:
    sys.modules.update(scipy=None)
sys.path.append({str(ROOT / "scripts")!r})
import headless
from qgis.core import QgsProcessingContext, QgsProcessingFeedback
feedback = QgsProcessingFeedback()
algorithm = headless.start()[1].provider.algorithm("smoothareas")
parameters = dict(INPUT={data("boston.gpkg")!r}, FIELD="RM", OUTPUT="memory:")
algorithm.run(parameters, QgsProcessingContext(), feedback)
print(feedback.textLog(), flush=True)
__import__("os")._exit(0)
"""
    log = call(sys.executable, "-c", code, cwd=tmp_path)
    assert "needs SciPy" in log and "apt install python3-scipy" in log and "Traceback" not in log


@pytest.mark.slow
def test_writing_touches_no_freed_memory_and_exits_cleanly(tmp_path):
    """With these settings glibc overwrites what is freed, so that any use of it crashes."""
    checked = {"MALLOC_PERTURB_": "165", "GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"}
    tests = ["tests/processing/layers/test_writing.py", "tests/processing/layers/test_windows.py"]
    options = ["-p", "no:cacheprovider", "--basetemp", tmp_path, "-k", "not report_that_cannot"]
    call(sys.executable, "-m", "pytest", *options, *tests, cwd=ROOT, env={**os.environ, **checked})


@pytest.mark.slow
def test_the_wheel_and_a_git_url_install_and_fit(tmp_path):
    clone = tmp_path / "some checkout"
    clone.mkdir()
    for name in [*SOURCE, "resources", "docs", "pyproject.toml", "README.md", "LICENSE", "metadata.txt"]:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, clone / name)
    for command in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Copy"],
    ):
        call("git", *command, cwd=clone)
    pip = [sys.executable, "-m", "pip", "-q"]
    call(*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, clone)
    for index, source in enumerate([next(tmp_path.glob("*.whl")), f"git+{clone.as_uri()}"]):
        target = tmp_path / f"site{index}"
        call(*pip, "install", "--no-deps", "--no-build-isolation", "--no-compile", "--target", target, source)
        assert call(sys.executable, "-c", FIT, cwd=target).split() == [
            str(target / "ear_spatial/ear_plugin/__init__.py"),
            "0.125",
        ]


@pytest.mark.slow
def test_strings_can_be_extracted_for_translation(tmp_path):
    call(ROOT / "scripts" / "translations.sh", tmp_path / "ear_de.ts")
    text = (tmp_path / "ear_de.ts").read_text(encoding="utf-8")
    assert all(
        f"<source>{words}</source>" in text
        for words in ("Krige points", "Pixel size", "Kriging soil zinc", "Square root")
    )
