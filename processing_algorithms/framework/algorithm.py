"""What all the algorithms share: their description, and turning failures into plain messages."""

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
from ..layers.project.refresh import Change, refresh_project
from ..layers.reading.origins import find_origins
from ..layers.reading.raster import snapshot_rasters
from ..manual import manual_url
from ..resources import icon, icon_path
from .job import Job
from .record import RunRecord

GROUPS = {
    "maps": "Smooth, interpolate and fill",
    "time": "Change over time",
    "explore": "Explore and compare",
    "simulate": "Simulate",
}


class Algorithm(QgsProcessingAlgorithm):
    """A subclass sets the texts, and gives ``declare`` and ``execute``.

    Its icon is named after ``key``, and ``page`` is its page of the manual. In the report's
    methods, ``method`` follows "The values were".
    """

    key = ""
    title = ""
    section = "maps"
    keywords = ""
    guide = ""
    page = "exploring"
    method = ""

    def declare(self) -> Iterable[Any]:
        """The definitions of the parameters and the plain results."""
        raise NotImplementedError

    def execute(self, job: Job) -> None:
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
        return tr(GROUPS[self.section])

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
        except ImportError:  # A QGIS that keeps its dialog elsewhere shows its own.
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
        if self.outputDefinition("OUTPUT_REPORT") is not None:
            # The Results Viewer lists a report by this.
            self.outputDefinition("OUTPUT_REPORT").setDescription(tr("{}: report").format(self.displayName()))

    def checkParameterValues(self, parameters: dict[str, Any], context: Any) -> tuple[bool, str]:
        """QGIS says only that a layer could not be loaded, where its file shows why."""
        is_valid, message = super().checkParameterValues(parameters, context)
        if not is_valid:
            origins = [one for many in find_origins(self, parameters, context).values() for one in many]
            message = "\n".join([message, *filter(None, (origin.why_unreadable() for origin in origins))])
        return is_valid, message

    def prepareAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> bool:
        load_libraries()
        # Layers belong to the main thread, so what is needed of them is copied here.
        self._origins = find_origins(self, parameters, context)
        self._record = RunRecord.take(self, parameters, context)
        self._changed: list[Change] = []
        self._refusal: InputError | None = None
        try:
            self._rasters = snapshot_rasters(self, parameters, context)
        except InputError as error:
            # Raised later, as QGIS would show an error from here as a traceback.
            self._rasters, self._refusal = {}, error
        return True

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> dict[str, Any]:
        if self._refusal is not None:
            raise QgsProcessingException(str(self._refusal))
        job = Job(self, parameters, context, feedback, self._rasters, self._origins, self._record)
        try:
            with job.outputs:
                self.execute(job)
                job.outputs.provenance = job.provenance
                job.monitor.update(1)
                job.monitor.check()
            self._changed = job.outputs.changed
            return job.outputs.results
        except InputError as error:
            message = job.locate(error)
        except Cancelled:
            message = tr("The run was cancelled. Nothing was written.")
        except LinAlgError:
            cause = tr("The equations cannot be solved for these data, as when values repeat with no noise.")
            message = f"{cause} {remedies.suggest(remedies.FIXED_NOISE, remedies.MODEL)}"
        except MemoryError:
            smaller = remedies.suggest(
                remedies.LARGER_PIXELS, remedies.SMALLER_EXTENT, remedies.SMALLER_TILES, remedies.LESS_DATA
            )
            message = f"{tr('The computer ran out of memory.')} {smaller}"
        except Exception as error:
            advice = install_advice(error)
            if advice is not None:
                message = advice
            elif isinstance(error, OSError):
                message = (
                    f"A file could not be read or written: {error}. Check the path and the free disk space."
                )
            else:
                raise
        finally:
            # QGIS keeps the algorithm, and an input left open could not be replaced or moved.
            self._rasters.clear()
            job.close()
        raise QgsProcessingException(self.only_offered(message))

    def only_offered(self, message: str) -> str:
        """The ``message`` without any remedy that this tool has no option for."""
        return remedies.only_offered(message, [one.name() for one in self.parameterDefinitions()])

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, Any]:
        refresh_project(context.project(), self._changed)
        self._changed = []
        return {}
