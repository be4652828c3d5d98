"""One run of an algorithm: its parameter values, its log and its outputs."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import Quantity, figure
from ...ear_plugin.limits import Limit
from ...ear_plugin.progress import Monitor
from ...ear_plugin.stages import Stage
from ..compat import plain
from ..layers.project.loading import Provenance
from ..layers.reading.origins import Origin
from ..layers.reading.raster import RasterSource
from ..layers.reading.text_faults import dropped_rows, header_advice
from ..layers.reading.vector import Features, ReadingContext, check_count
from ..layers.writing.outputs import Outputs
from ..resources import version
from .record import RunRecord

if TYPE_CHECKING:
    from ...ear_plugin import Settings


class Job:
    def __init__(
        self,
        algorithm: Any,
        parameters: dict[str, Any],
        context: Any,
        feedback: Any,
        rasters: dict[str, list[RasterSource]],
        origins: dict[str, list[Origin]],
        record: RunRecord,
    ) -> None:
        # QGIS reads a NumPy scalar from the console as zero.
        parameters = {
            key: value.item() if isinstance(value, np.generic) else value for key, value in parameters.items()
        }
        self.algorithm = algorithm
        self.parameters = parameters
        self.context = context
        self.feedback = feedback
        self.rasters = rasters
        self.origins = origins
        self.record = record
        self.monitor = Monitor(self._show_progress, self.say, feedback.isCanceled).of_run()
        self.outputs = Outputs(
            algorithm, parameters, context, [one for many in origins.values() for one in many], self.warn
        )
        self.warnings: list[str] = []
        self.subject = ""
        """The layer and field that messages and titles are about."""
        self.quantity = Quantity()
        self.rows: list[int] = []
        """The feature id of each row that the core was given."""
        self.crs: Any = None
        """That of the input."""
        self._aliases: dict[str, str] = {}
        self._shown = (0.0, 0.0)
        self._advice: list[str] = []
        """On tables that look misread, which would explain whatever goes wrong next."""

    def close(self) -> None:
        """Let go of the context and the layers at once.

        A job and its callbacks refer to each other. Left to the garbage collector, the context would keep its
        files open, and could be destroyed on another thread or after QGIS has exited, which crashes.
        """
        vars(self.outputs).clear()
        vars(self).clear()

    @property
    def title(self) -> str:
        return ": ".join(filter(None, [self.algorithm.displayName(), self.subject]))

    @property
    def provenance(self) -> Provenance:
        keys = [one.name() for one in self.algorithm.destinationParameterDefinitions()]
        call = self.record.call(self.algorithm.id(), list(filter(self.outputs.wants, keys)))
        return Provenance(self.title, version(), call)

    def label(self, key: str) -> str:
        """A chosen field, as its layer shows it."""
        return self.alias(self.text(key))

    def alias(self, field: str) -> str:
        return self._aliases.get(field) or field

    def study(self, name: str, layer: str = "", unit: str = "") -> None:
        """Say what is being mapped, and from which layer. ``unit`` is any that the file gives."""
        self.subject, self.outputs.subject = f"{name} in {layer}" if layer else name, name
        unit, rate = self.text("UNIT").strip() or unit, self._rate_unit()
        self.quantity = Quantity(name, unit if "per " in unit else f"{unit} {rate}".strip())
        if rate:
            self.quantity = replace(self.quantity, measured_unit=unit.partition("per ")[0].strip())

    @property
    def family(self) -> str:
        return self.choice("FAMILY") if self.algorithm.parameterDefinition("FAMILY") else "gaussian"

    def _rate_unit(self) -> str:
        if self.algorithm.parameterDefinition("RATE_PER") is None or self.family == "gaussian":
            return ""
        per, exposure = self.get("Double", "RATE_PER"), self.label("EXPOSURE")
        if per == 1:
            return f"per unit of {exposure}" * bool(exposure)
        return f"per {figure(per, 10)} {exposure}".strip()

    def _show_progress(self, fraction: float) -> None:
        now = time.monotonic()
        if fraction > self._shown[0] and (fraction > self._shown[0] + 0.01 or now > self._shown[1] + 0.2):
            self._shown = (fraction, now)
            self.feedback.setProgress(100 * fraction)

    def say(self, message: str) -> None:
        self.feedback.pushInfo(message)

    def warn(self, message: str) -> None:
        message = self.algorithm.only_offered(message)
        if message not in self.warnings:
            self.warnings.append(message)
            self.feedback.pushWarning(message)

    def locate(self, error: InputError) -> str:
        where = (
            f" (feature {self.rows[error.row]})"
            if error.row is not None and error.row < len(self.rows)
            else ""
        )
        return " ".join([f"{self.subject}{where}: {error}" if self.subject else str(error), *self._advice])

    def get(self, kind: str, key: str) -> Any:
        """The value that ``parameterAs<kind>`` gives."""
        return getattr(self.algorithm, "parameterAs" + kind)(self.parameters, key, self.context)

    def given(self, key: str) -> bool:
        value = plain(self.parameters.get(key))
        return value is not None and not (isinstance(value, (str, list)) and not value)

    def number(self, key: str) -> float | None:
        return (
            self.get("Double", key)
            if self.given(key)
            else plain(self.algorithm.parameterDefinition(key).defaultValue())
        )

    def text(self, key: str) -> str:
        return self.get("String", key) or ""

    def fields(self, key: str) -> list[str]:
        getter = "Strings" if hasattr(self.algorithm, "parameterAsStrings") else "Fields"
        return list(dict.fromkeys(filter(None, self.get(getter, key)))) if self.given(key) else []

    def choice(self, key: str) -> str:
        """The core's name for the chosen option."""
        return self.algorithm.parameterDefinition(key).metadata()["names"][self.get("Enum", key)]

    def choices(self, key: str) -> list[str]:
        names = self.algorithm.parameterDefinition(key).metadata()["names"]
        return [names[index] for index in self.get("Enums", key)] if self.given(key) else []

    def require(self, output: str, is_met: bool, what: str) -> None:
        if self.outputs.wants(output) and not is_met:
            raise InputError(
                f"The output '{self.algorithm.parameterDefinition(output).description()}' needs {what}. "
                "Give that, or skip the output."
            )

    def _unopened(self, key: str) -> InputError:
        advice = " ".join(origin.why_unreadable() for origin in self.origins[key])
        return InputError(f"The layer for {key} could not be opened. {advice or 'Check its path.'}")

    def raster(self, key: str = "INPUT") -> RasterSource:
        if not self.rasters[key]:
            raise self._unopened(key)
        return self.rasters[key][0]

    def features(
        self,
        key: str,
        *,
        only: list[str] | None = None,
        limit: Limit | None = None,
        counting: Sequence[str] = (),
        monitor: Monitor | None = None,
    ) -> Features:
        """Read a vector input.

        ``only`` names the fields needed where the features are not written out again. ``limit`` is checked
        first; it is on the features that have a value in every field of ``counting``.
        """
        source = self.get("Source", key)
        if source is None:
            raise self._unopened(key)
        self._advice += header_advice(source)
        if source.fields().isEmpty() or source.featureCount() <= 0:
            self._advice += filter(None, (origin.why_unreadable() for origin in self.origins[key]))
            self._advice += [warning for origin in self.origins[key] for warning in dropped_rows(origin, 0)]
        monitor = monitor or self.monitor.silent()
        if limit is not None:
            check_count(source, limit, counting, monitor.silent())
        # A selection comes in no fixed order, and the same seed must give the same result.
        by_id = getattr(self.parameters.get(key), "selectedFeaturesOnly", False)
        reading = ReadingContext(self.say, self.warn, monitor, self.context.transformContext())
        features = Features(source, only, reading, by_id=by_id)
        if key in ("INPUT", "TABLE"):
            self._aliases.update({field.name(): field.alias() for field in features.fields})
            self.crs = features.crs if key == "INPUT" else self.crs
        self.say(f"{len(features):,} feature(s) were read from {features.name}.")
        for origin in self.origins[key]:
            for warning in dropped_rows(origin, len(features)):
                self.warn(warning)
        return features

    def settings(self, stage: Stage) -> Settings:
        return ear_plugin.Settings(
            self.choice("EFFORT"),
            self.get("Int", "SEED"),
            self.text("PRIORS"),
            self.monitor.during(stage),
            self.choice("INFERENCE"),
        )
