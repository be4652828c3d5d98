"""The base class of the algorithms. It describes a tool to QGIS, and turns failures into plain messages."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import Any

from numpy.linalg import LinAlgError
from qgis.core import QgsProcessingAlgorithm, QgsProcessingException, QgsProcessingOutputDefinition

from ...ear_plugin import remedies
from ...ear_plugin.errors import Cancelled, InputError
from ..compat import tr
from ..dependencies import install_advice, load_libraries
from ..layers.project.refresh import FileChange, refresh_project
from ..layers.reading.origins import find_origins
from ..layers.reading.raster import snapshot_rasters
from ..manual import manual_url
from ..resources import icon, icon_path
from .job import Job
from .record import RunRecord

_GROUP_TITLES = {
    "maps": "Smooth, interpolate and fill",
    "time": "Change over time",
    "explore": "Explore and compare",
    "simulate": "Simulate",
}


class Algorithm(QgsProcessingAlgorithm):
    """A tool of the Processing toolbox. A subclass sets the texts below, and has ``declare`` and ``execute``.

    The methods in camel case are those that QGIS calls. A run is ``prepareAlgorithm`` on the main thread,
    ``processAlgorithm`` on a worker thread, and then ``postProcessAlgorithm`` on the main thread again.
    """

    key = ""
    """The tool's id after "ear:", and the name of its icon."""
    title = ""
    section = "maps"
    """The id of its group in the toolbox."""
    keywords = ""
    """The words that find it in a search, with commas between them."""
    guide = ""
    """The help beside its dialog. The first line is also its short description."""
    page = "exploring"
    """Its page of the manual."""
    method = ""
    """What follows "The values of … were" in the methods of its report."""

    def declare(self) -> Iterable[Any]:
        """Yield the definitions of the parameters, the outputs and the results, in the dialog's order."""
        raise NotImplementedError

    def execute(self, job: Job) -> None:
        """Read the inputs, call the core and write the outputs. An ``InputError`` refuses the run."""
        raise NotImplementedError

    def createInstance(self) -> Algorithm:
        return type(self)()

    def name(self) -> str:
        return self.key

    def displayName(self) -> str:
        return tr(self.title)

    def groupId(self) -> str:
        return self.section

    def group(self) -> str:
        return tr(_GROUP_TITLES[self.section])

    def tags(self) -> list[str]:
        return tr(self.keywords).split(",")

    def shortDescription(self) -> str:
        return tr(self.guide).split("\n")[0]

    def shortHelpString(self) -> str:
        return escape(tr(self.guide), quote=False)

    def helpUrl(self) -> str:
        return manual_url(self.page)

    def createCustomParametersWidget(self, parent: Any = None) -> Any:
        try:
            from .dialog import Dialog
        except ImportError:  # A version of QGIS that keeps its dialog elsewhere shows its standard one.
            return None
        return Dialog(self.create(), parent=parent)

    def icon(self) -> Any:
        return icon(self.key)

    def svgIconPath(self) -> str:
        return icon_path(self.key)

    def initAlgorithm(self, configuration: Any = None) -> None:
        for definition in self.declare():
            if isinstance(definition, QgsProcessingOutputDefinition):
                self.addOutput(definition)
            else:
                self.addParameter(definition)
        report = self.outputDefinition("OUTPUT_REPORT")
        if report is not None:
            # The Results Viewer lists a report under this description.
            report.setDescription(tr("{}: report").format(self.displayName()))

    def checkParameterValues(self, parameters: dict[str, Any], context: Any) -> tuple[bool, str]:
        """Check the values as QGIS does, and add the reason why a layer's file could not be loaded."""
        is_valid, message = super().checkParameterValues(parameters, context)
        if is_valid:
            return is_valid, message
        lines = [message]
        for origins in find_origins(self, parameters, context).values():
            for origin in origins:
                if reason := origin.why_unreadable():
                    lines.append(reason)
        return is_valid, "\n".join(lines)

    def prepareAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> bool:
        """Copy what the run needs from its layers, which only the main thread may touch."""
        load_libraries()
        self._origins = find_origins(self, parameters, context)
        self._record = RunRecord.take(self, parameters, context)
        self._changed_layers: list[FileChange] = []
        self._raster_error: InputError | None = None
        try:
            self._rasters = snapshot_rasters(self, parameters, context)
        except InputError as error:
            # It is raised later, because QGIS would show an error from here as a traceback.
            self._raster_error = error
            self._rasters = {}
        return True

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> dict[str, Any]:
        """Run ``execute``, put its outputs in place if it succeeds, and return the results."""
        if self._raster_error is not None:
            raise QgsProcessingException(str(self._raster_error))
        job = Job(self, parameters, context, feedback, self._rasters, self._origins, self._record)
        try:
            with job.outputs:
                self.execute(job)
                job.outputs.provenance = job.provenance
                job.monitor.update(1)
                job.monitor.check()
            self._changed_layers = job.outputs.changed
            return job.outputs.results
        except Exception as error:
            message = _failure_message(job, error)
            if message is None:
                raise
        finally:
            # QGIS keeps the algorithm, and an input that is left open could not be replaced or moved.
            self._rasters.clear()
            job.close()
        raise QgsProcessingException(self.with_offered_remedies(message))

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, Any]:
        """Refresh any layers of the project whose files the run has rewritten."""
        refresh_project(context.project(), self._changed_layers)
        self._changed_layers = []
        return {}

    def with_offered_remedies(self, message: str) -> str:
        """The ``message`` without any remedy that this tool has no option for."""
        keys = [definition.name() for definition in self.parameterDefinitions()]
        return remedies.only_offered(message, keys)


def _failure_message(job: Job, error: Exception) -> str | None:
    """What to tell the user of an ``error``. None means that it is a bug, whose traceback should be shown."""
    if isinstance(error, InputError):
        return job.describe_error(error)
    if isinstance(error, Cancelled):
        return tr("The run was cancelled. Nothing was written.")
    if isinstance(error, LinAlgError):
        cause = tr("The equations cannot be solved for these data, as when values repeat with no noise.")
        return f"{cause} {remedies.suggest(remedies.FIXED_NOISE, remedies.MODEL)}"
    if isinstance(error, MemoryError):
        suggestion = remedies.suggest(
            remedies.LARGER_PIXELS, remedies.SMALLER_EXTENT, remedies.SMALLER_TILES, remedies.LESS_DATA
        )
        return f"{tr('The computer ran out of memory.')} {suggestion}"
    advice = install_advice(error)
    if advice is not None:
        return advice
    if isinstance(error, OSError):
        return f"A file could not be read or written: {error}. Check the path and the free disk space."
    return None
