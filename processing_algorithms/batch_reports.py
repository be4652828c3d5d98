"""Works round a fault of QGIS 3.22, whose batch dialog fails as it lists a report in the Results Viewer.

It calls ``addResult`` without the timestamp that this requires.
"""

from __future__ import annotations

import time
from typing import Any

from qgis.core import Qgis

_KNOWN_TO_WORK = 34000


def install() -> None:
    if Qgis.QGIS_VERSION_INT < _KNOWN_TO_WORK:
        _results().addResult = _add_result


def remove() -> None:
    if Qgis.QGIS_VERSION_INT < _KNOWN_TO_WORK and _results().addResult is _add_result:
        del _results().addResult


def _results() -> Any:
    from processing.core.ProcessingResults import resultsList

    return resultsList


def _add_result(icon: Any, name: str, timestamp: Any = None, result: str = "") -> None:
    results = _results()
    type(results).addResult(results, icon, name, timestamp or time.localtime(), result)
