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
from ..layers.reading.vector import Features, ReadingContext, check_feature_count
from ..layers.writing.outputs import Outputs
from ..resources import version
from .record import RunRecord

if TYPE_CHECKING:
    from ...ear_plugin import Settings

# The progress bar is redrawn only when it has advanced by this share, or after this many seconds.
_PROGRESS_STEP = 0.01
_PROGRESS_SECONDS = 0.2


class Job:
    """One run of an algorithm, through which every step reads its parameters, logs and writes.

    A ``key`` is the name of a parameter, such as "INPUT". ``rasters`` has the opened layers of each raster
    parameter, and ``origins`` says where the layers of each parameter are stored.
    """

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
        self.algorithm = algorithm
        # QGIS would read a NumPy scalar from the console as zero.
        self.parameters = {
            key: value.item() if isinstance(value, np.generic) else value for key, value in parameters.items()
        }
        self.context = context
        self.feedback = feedback
        self.rasters = rasters
        self.origins = origins
        self.record = record
        self.monitor = Monitor(self._show_progress, self.say, feedback.isCanceled).of_run()
        all_origins = [origin for key in origins for origin in origins[key]]
        self.outputs = Outputs(algorithm, self.parameters, context, all_origins, self.warn)
        self.warnings: list[str] = []
        self.subject = ""
        """The field and the layer that messages and titles are about, as in "zinc in samples"."""
        self.quantity = Quantity()
        """The name and the unit of what is mapped."""
        self.feature_ids: list[int] = []
        """The feature id of each row that the core was given, so that an error can name its feature."""
        self.crs: Any = None
        """The CRS of the main input."""
        self._aliases: dict[str, str] = {}
        self._shown_fraction = 0.0
        self._shown_time = 0.0
        self._table_advice: list[str] = []
        """Advice on tables that look misread. It is added to any later error, which it may explain."""

    def close(self) -> None:
        """Let go of the context and the layers at once.

        A job and its callbacks refer to each other. Left to the garbage collector, the context would keep its
        files open, and could be destroyed on another thread or after QGIS has exited, which crashes.
        """
        vars(self.outputs).clear()
        vars(self).clear()

    # The values of the parameters.

    def has_parameter(self, key: str) -> bool:
        """Whether this tool offers the parameter at all."""
        return self.algorithm.parameterDefinition(key) is not None

    def is_given(self, key: str) -> bool:
        """Whether the caller gave a value. An empty text or an empty list counts as none."""
        value = plain(self.parameters.get(key))
        if isinstance(value, (str, list)):
            return bool(value)
        return value is not None

    def value_as(self, kind: str, key: str) -> Any:
        """The value as QGIS's ``parameterAs<kind>`` converts it, where ``kind`` is "Extent", for example."""
        convert = getattr(self.algorithm, "parameterAs" + kind)
        return convert(self.parameters, key, self.context)

    def flag(self, key: str) -> bool:
        return self.value_as("Boolean", key)

    def integer(self, key: str) -> int:
        return self.value_as("Int", key)

    def number(self, key: str) -> float:
        return self.value_as("Double", key)

    def optional_number(self, key: str) -> float | None:
        """A number that may be left empty. It is then the parameter's default, or None if it has none."""
        if self.is_given(key):
            return self.number(key)
        return plain(self.algorithm.parameterDefinition(key).defaultValue())

    def text(self, key: str) -> str:
        """A text or the name of a field. It is "" if the parameter is empty, or if this tool lacks it."""
        return self.value_as("String", key) or ""

    def field_names(self, key: str) -> list[str]:
        """The fields that were chosen, each named once."""
        if not self.is_given(key):
            return []
        kind = "Strings" if hasattr(self.algorithm, "parameterAsStrings") else "Fields"
        names = [name for name in self.value_as(kind, key) if name]
        return list(dict.fromkeys(names))

    def choice(self, key: str) -> str:
        """The core's name for the chosen option."""
        return self._option_names(key)[self.value_as("Enum", key)]

    def choices(self, key: str) -> list[str]:
        """The core's names for the chosen options, where several can be chosen."""
        if not self.is_given(key):
            return []
        names = self._option_names(key)
        return [names[index] for index in self.value_as("Enums", key)]

    def _option_names(self, key: str) -> list[str]:
        return self.algorithm.parameterDefinition(key).metadata()["names"]

    @property
    def family(self) -> str:
        """The name of the likelihood, which is Gaussian in a tool that offers no choice."""
        return self.choice("FAMILY") if self.has_parameter("FAMILY") else "gaussian"

    def fit_settings(self, stage: Stage) -> Settings:
        """Enter the ``stage`` in which the model is fitted, and return the settings of that fit."""
        return ear_plugin.Settings(
            self.choice("EFFORT"),
            self.integer("SEED"),
            self.text("PRIORS"),
            self.monitor.during(stage),
            self.choice("INFERENCE"),
        )

    def check_output_needs(self, output_key: str, is_met: bool, need: str) -> None:
        """Refuse the run if an output was asked for without what it needs, which ``need`` puts in words."""
        if self.outputs.wants(output_key) and not is_met:
            label = self.algorithm.parameterDefinition(output_key).description()
            raise InputError(f"The output '{label}' needs {need}. Give that, or skip the output.")

    # The input layers.

    def raster(self, key: str = "INPUT") -> RasterSource:
        """The layer of a raster parameter. The run is refused if it could not be opened."""
        if not self.rasters[key]:
            raise self._unopened_error(key)
        return self.rasters[key][0]

    def read_features(
        self,
        key: str,
        *,
        only_fields: list[str] | None = None,
        limit: Limit | None = None,
        counted_fields: Sequence[str] = (),
        monitor: Monitor | None = None,
    ) -> Features:
        """Read the layer of a vector parameter. For INPUT, this also sets the job's ``crs``.

        If the features will not be written out again, ``only_fields`` can name the fields that are needed.
        The ``limit`` is checked before anything is read. It counts the features that have a value in all
        the ``counted_fields``.
        """
        source = self.value_as("Source", key)
        if source is None:
            raise self._unopened_error(key)
        self._collect_table_advice(key, source)
        monitor = monitor or self.monitor.silent()
        if limit is not None:
            check_feature_count(source, limit, counted_fields, monitor.silent())

        # A selection comes in no fixed order, and the same seed must give the same result.
        is_selection = getattr(self.parameters.get(key), "selectedFeaturesOnly", False)
        reading = ReadingContext(self.say, self.warn, monitor, self.context.transformContext())
        features = Features(source, only_fields, reading, by_id=is_selection)
        if key in ("INPUT", "TABLE"):
            self._aliases.update({field.name(): field.alias() for field in features.fields})
        if key == "INPUT":
            self.crs = features.crs

        self.say(f"{len(features):,} feature(s) were read from {features.name}.")
        for origin in self.origins[key]:
            for warning in dropped_rows(origin, len(features)):
                self.warn(warning)
        return features

    def _collect_table_advice(self, key: str, source: Any) -> None:
        """Keep any advice on a misread header, or on why the layer has no fields or no features."""
        self._table_advice += header_advice(source)
        if not source.fields().isEmpty() and source.featureCount() > 0:
            return
        for origin in self.origins[key]:
            if reason := origin.why_unreadable():
                self._table_advice.append(reason)
        for origin in self.origins[key]:
            self._table_advice += dropped_rows(origin, 0)

    def _unopened_error(self, key: str) -> InputError:
        advice = " ".join(origin.why_unreadable() for origin in self.origins[key])
        return InputError(f"The layer for {key} could not be opened. {advice or 'Check its path.'}")

    # What the run is about.

    def set_subject(self, name: str, layer_name: str = "", file_unit: str = "") -> None:
        """Record what is being mapped, and from which layer, for the messages, legends and report.

        The user's UNIT takes the place of any ``file_unit`` that the raster itself declares.
        """
        self.subject = f"{name} in {layer_name}" if layer_name else name
        self.outputs.subject = name
        unit = self.text("UNIT").strip() or file_unit
        rate_unit = self._rate_unit()
        mapped_unit = unit if "per " in unit else f"{unit} {rate_unit}".strip()
        self.quantity = Quantity(name, mapped_unit)
        if rate_unit:
            self.quantity = replace(self.quantity, measured_unit=unit.partition("per ")[0].strip())

    def _rate_unit(self) -> str:
        """The denominator of a rate, as in "per 1,000 births", or "" if there is none."""
        if not self.has_parameter("RATE_PER") or self.family == "gaussian":
            return ""
        rate_per = self.number("RATE_PER")
        exposure = self.field_label("EXPOSURE")
        if rate_per != 1:
            return f"per {figure(rate_per, 10)} {exposure}".strip()
        return f"per unit of {exposure}" if exposure else ""

    def field_label(self, key: str) -> str:
        """The field that a parameter names, as its layer shows it to the user."""
        return self.field_alias(self.text(key))

    def field_alias(self, field: str) -> str:
        """The alias of a field of the input, or its name if it has none."""
        return self._aliases.get(field) or field

    @property
    def title(self) -> str:
        """The name of the tool, followed by the subject if there is one."""
        tool = self.algorithm.displayName()
        return f"{tool}: {self.subject}" if self.subject else tool

    @property
    def provenance(self) -> Provenance:
        """How the outputs were made, including the Python call that would make them again."""
        output_keys = [definition.name() for definition in self.algorithm.destinationParameterDefinitions()]
        wanted_keys = [key for key in output_keys if self.outputs.wants(key)]
        call = self.record.python_call(self.algorithm.id(), wanted_keys)
        return Provenance(self.title, version(), call)

    # The log and the progress bar.

    def say(self, message: str) -> None:
        """Write a line to the log."""
        self.feedback.pushInfo(message)

    def warn(self, message: str) -> None:
        """Log a warning, unless it was given already, and keep it for the report."""
        message = self.algorithm.with_offered_remedies(message)
        if message not in self.warnings:
            self.warnings.append(message)
            self.feedback.pushWarning(message)

    def describe_error(self, error: InputError) -> str:
        """The error's message, after the subject and the feature that it is about, and before any advice."""
        message = str(error)
        if self.subject:
            feature = ""
            if error.row is not None and error.row < len(self.feature_ids):
                feature = f" (feature {self.feature_ids[error.row]})"
            message = f"{self.subject}{feature}: {message}"
        return " ".join([message, *self._table_advice])

    def _show_progress(self, fraction: float) -> None:
        """Move the progress bar, but never backwards and not too often."""
        now = time.monotonic()
        is_due = (
            fraction > self._shown_fraction + _PROGRESS_STEP or now > self._shown_time + _PROGRESS_SECONDS
        )
        if fraction > self._shown_fraction and is_due:
            self._shown_fraction = fraction
            self._shown_time = now
            self.feedback.setProgress(100 * fraction)
