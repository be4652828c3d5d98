"""Writes a run's report, which ends with how it was made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Callable

from qgis.core import Qgis

from ...ear_plugin import stages
from ...ear_plugin.errors import Cancelled
from ...ear_plugin.findings import Section
from ...ear_plugin.reports.page import PLOT_FAILURE_TEXT, render_page
from ..framework.job import Job
from ..resources import version

SectionMaker = Callable[[], Sequence[Section]]
"""A function that makes some sections of a report. It is called only if a report is wanted."""
_CLOSING_SECTIONS = 3
"""A report ends with its methods, its settings and the call that repeats the run."""
_HOW_TO_REPEAT = (
    "In the Python console of QGIS, this gives the same results again, as temporary layers and files. "
    "The inputs must be as they were. One that is not simply a file is given by its id, and must be in the "
    "open project, with the same features selected."
)


def save_report(job: Job, *makers: SectionMaker) -> None:
    """Write OUTPUT_REPORT if it is wanted, from the sections of the ``makers`` and the record of the run.

    The analysis is finished by now. A maker that fails therefore brings only a warning, and neither ends the
    run nor loses the other sections.
    """
    if not job.outputs.wants("OUTPUT_REPORT"):
        return
    monitor = job.monitor.during(stages.DRAW_REPORT)
    sections: list[Section] = []
    for make_sections in (*makers, lambda: _record_sections(job)):
        try:
            sections += make_sections()
        except Cancelled:
            raise
        except Exception as error:
            job.warn(f"Part of the report could not be made ({error!r}). The other outputs are complete.")
    sections = [_with_offered_remedies(job, section) for section in sections]

    reported_warnings = {warning for section in sections for warning in section.warnings}
    other_warnings = [warning for warning in job.warnings if warning not in reported_warnings]
    if other_warnings:
        position = max(len(sections) - _CLOSING_SECTIONS, 0)
        sections.insert(position, Section("Warnings", warnings=other_warnings))

    html = render_page(job.title, sections, monitor)
    job.outputs.file("OUTPUT_REPORT").write_text(html, encoding="utf-8", errors="replace")
    if PLOT_FAILURE_TEXT in html:
        job.warn(f"{PLOT_FAILURE_TEXT}; the report says why. The other outputs are complete.")


def report_analysis(
    job: Job,
    sections: Sequence[Section],
    warnings: Sequence[str],
    methods: str,
    make_body: SectionMaker | None = None,
) -> None:
    """Log the outcome of an analysis that is not a Bayesian fit, and write its report.

    The log gets the ``warnings`` and the text of the first of the ``sections``. The body of the report is the
    ``sections``, or the result of ``make_body`` if the tool adds to them. The ``methods`` follow it.
    """
    for warning in warnings:
        job.warn(warning)
    job.say(" ".join(sections[0].text))

    def make_methods() -> list[Section]:
        return [Section("Methods", [f"{methods_introduction(job)} {methods}"])]

    save_report(job, make_body or (lambda: sections), make_methods)


def methods_introduction(job: Job) -> str:
    """The first sentence of a report's methods."""
    return f"The values of {job.subject} were {job.algorithm.method}, using {_software()}."


def _software() -> str:
    qgis_version = Qgis.QGIS_VERSION.split("-")[0]
    return f"EAR Spatial {version()} in QGIS {qgis_version}"


def _record_sections(job: Job) -> list[Section]:
    """The table of inputs and settings, and the Python call that repeats the run."""
    crs_names = [name for name in (job.crs.authid(), job.crs.description()) if name]
    empty_header = ("", "")
    rows = [
        empty_header,
        *job.record.settings,
        ("CRS", ", ".join(crs_names) or job.crs.toProj() or "None"),
        ("Date", date.today().isoformat()),
        ("Software", _software()),
    ]
    return [
        Section("Inputs and settings", rows=rows),
        Section("To repeat this run", [_HOW_TO_REPEAT], code=job.provenance.call),
    ]


def _with_offered_remedies(job: Job, section: Section) -> Section:
    """A section whose warnings, at every depth, suggest only what this tool offers, and do not repeat."""
    warnings = [job.algorithm.with_offered_remedies(warning) for warning in section.warnings]
    subsections = [_with_offered_remedies(job, subsection) for subsection in section.parts]
    return replace(section, warnings=list(dict.fromkeys(warnings)), parts=subsections)
