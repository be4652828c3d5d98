"""The outcome of one check of a result, and the facts about the data that the checks need."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Verdict:
    """The outcome of a check. ``finding`` says what was measured, and ``advice`` what to do if it failed."""

    name: str
    passed: bool
    finding: str
    advice: str = ""

    @property
    def warning(self) -> str:
        """The text to show if the check failed."""
        return f"{self.finding} {self.advice}".strip()


@dataclass(frozen=True)
class DataSummary:
    """The least, the greatest and the mean of the data that were fitted, on the scale of the estimates.

    ``is_skewed`` says whether the estimates come through a curved link, so that a mean can lie far out in the
    upper tail of its own distribution.
    """

    lowest: float
    highest: float
    mean: float
    is_skewed: bool
    omits_outliers: bool = False
    """Whether there were outliers, which these figures leave out."""
