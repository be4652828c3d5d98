"""Writes the source file for Qt Linguist.

Labels reach ``tr`` through helpers, where lupdate cannot see them, so they are collected as they pass.
"""

from __future__ import annotations

import re
import sys
from pathlib import Path
from xml.sax.saxutils import escape

import headless
from ear_spatial.processing_algorithms.tutorials import TUTORIALS
from qgis.PyQt.QtCore import QCoreApplication, QTranslator


class Recorder(QTranslator):
    def __init__(self) -> None:
        super().__init__()
        self.texts: set[str] = set()

    def isEmpty(self) -> bool:
        return False

    def translate(self, context: str, text: str, *details: object) -> str | None:
        if context == "EarSpatial":
            self.texts.add(text)
        return None


def main(target: Path) -> None:
    provider, recorder = headless.start()[1].provider, Recorder()
    QCoreApplication.installTranslator(recorder)
    provider.refreshAlgorithms()
    for algorithm in provider.algorithms():
        algorithm.displayName(), algorithm.group(), algorithm.tags(), algorithm.shortHelpString()
    QCoreApplication.removeTranslator(recorder)
    recorder.texts.update(tutorial.title for tutorial in TUTORIALS.values())
    for path in (Path(__file__).parent.parent / "processing_algorithms").rglob("*.py"):
        recorder.texts.update(re.findall(r'\btr\(\s*"([^"]+)"\s*\)', path.read_text(encoding="utf-8")))
    entries = (
        f'<message><source>{escape(text)}</source><translation type="unfinished"/></message>'
        for text in sorted(recorder.texts)
    )
    lines = [
        '<?xml version="1.0" encoding="utf-8"?>',
        '<TS version="2.1"><context><name>EarSpatial</name>',
        *entries,
        "</context></TS>",
    ]
    target.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
