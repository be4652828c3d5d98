"""Works round a fault of QGIS 3.22, whose batch dialog fails as it lists a report in the Results Viewer.

It calls ``addResult`` without the timestamp that this requires.
"""

from __future__ import annotations

import time
from typing import Any

from qgis.core import Qgis

_FIRST_VERSION_KNOWN_TO_WORK = 34000


def install() -> None:
    """On an older QGIS, give the Results Viewer an ``addResult`` whose timestamp is optional."""
    if Qgis.QGIS_VERSION_INT < _FIRST_VERSION_KNOWN_TO_WORK:
        _results_list().addResult = _add_result


def remove() -> None:
    """Undo ``install``, unless something else has replaced the method since."""
    if Qgis.QGIS_VERSION_INT < _FIRST_VERSION_KNOWN_TO_WORK and _results_list().addResult is _add_result:
        del _results_list().addResult


def _results_list() -> Any:
    """The object behind the Results Viewer."""
    from processing.core.ProcessingResults import resultsList

    return resultsList


def _add_result(icon: Any, name: str, timestamp: Any = None, result: str = "") -> None:
    """Call the class's own ``addResult``, with the present time if none was given."""
    results = _results_list()
    type(results).addResult(results, icon, name, timestamp or time.localtime(), result)
