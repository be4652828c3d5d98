"""Zips the shipped files under the plugin's folder name."""

from __future__ import annotations

import configparser
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SHIPPED = (
    "__init__.py",
    "metadata.txt",
    "py.typed",
    "LICENSE",
    "README.md",
    "docs/**/*.*",
    "ear_plugin/**/*.py",
    "processing_algorithms/**/*.py",
    *(f"resources/*/*.{suffix}" for suffix in ("svg", "gpkg", "tif", "csv", "md", "model3", "qm")),
)


def build(folder: Path) -> Path:
    metadata = configparser.ConfigParser()
    metadata.read(ROOT / "metadata.txt", encoding="utf-8")
    folder.mkdir(parents=True, exist_ok=True)
    target = folder / f"ear_spatial-{metadata['general']['version']}.zip"
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(path for pattern in SHIPPED for path in ROOT.glob(pattern)):
            archive.write(path, Path("ear_spatial") / path.relative_to(ROOT))
    return target


if __name__ == "__main__":
    print(build(Path(sys.argv[1])))
