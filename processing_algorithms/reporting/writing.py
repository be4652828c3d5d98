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
from ...ear_plugin.reports.page import UNDRAWN, render_page
from ..framework.job import Job
from ..resources import version

Sections = Callable[[], Sequence[Section]]
"""They are made only if a report is wanted."""
_REPEAT = (
    "In the Python console of QGIS, this gives the same results again, as temporary layers and files. "
    "The inputs must be as they were. One that is not simply a file is given by its id, and must be in the "
    "open project, with the same features selected."
)


def _software() -> str:
    return f"EAR Spatial {version()} in QGIS {Qgis.QGIS_VERSION.split('-')[0]}"


def lead(job: Job) -> str:
    """The first sentence of the methods."""
    return f"The values of {job.subject} were {job.algorithm.method}, using {_software()}."


def _record(job: Job) -> list[Section]:
    crs = job.crs
    named = ", ".join(filter(None, [crs.authid(), crs.description()])) or crs.toProj() or "None"
    facts = [
        *job.record.settings,
        ("CRS", named),
        ("Date", date.today().isoformat()),
        ("Software", _software()),
    ]
    return [
        Section("Inputs and settings", rows=[("", ""), *facts]),
        Section("To repeat this run", [_REPEAT], code=job.provenance.call),
    ]


def _with_offered_remedies(job: Job, section: Section) -> Section:
    warnings = list(dict.fromkeys(map(job.algorithm.only_offered, section.warnings)))
    parts = [_with_offered_remedies(job, part) for part in section.parts]
    return replace(section, warnings=warnings, parts=parts)


def save_report(job: Job, *parts: Sections) -> None:
    """The work is finished by now, so no failure to describe it may end the run, or lose the other parts."""
    if not job.outputs.wants("OUTPUT_REPORT"):
        return
    monitor, sections = job.monitor.during(stages.DRAW_REPORT), list[Section]()
    for part in (*parts, lambda: _record(job)):
        try:
            sections += part()
        except Cancelled:
            raise
        except Exception as error:
            job.warn(f"Part of the report could not be made ({error!r}). The other outputs are complete.")
    sections = [_with_offered_remedies(job, section) for section in sections]
    told = {warning for section in sections for warning in section.warnings}
    if untold := [warning for warning in job.warnings if warning not in told]:
        # After the findings, and before the methods and the record.
        sections.insert(max(len(sections) - 3, 0), Section("Warnings", warnings=untold))
    text = render_page(job.title, sections, monitor)
    job.outputs.file("OUTPUT_REPORT").write_text(text, encoding="utf-8", errors="replace")
    if UNDRAWN in text:
        job.warn(f"{UNDRAWN}; the report says why. The other outputs are complete.")


def write_report(
    job: Job, sections: Sequence[Section], warnings: Sequence[str], method: str, shown: Sections | None = None
) -> None:
    """For a tool that makes no Bayesian fit. ``shown`` stands for the ``sections``, if it adds to them."""
    for warning in warnings:
        job.warn(warning)
    job.say(" ".join(sections[0].text))
    save_report(job, shown or (lambda: sections), lambda: [Section("Methods", [f"{lead(job)} {method}"])])
