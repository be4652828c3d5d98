"""The exceptions that the core raises on purpose."""

from __future__ import annotations

import numpy as np

from .arrays import Array


class InputError(ValueError):
    """The data or options cannot be used; the message gives the cause and the remedy.

    ``row`` is the index of the first offending observation, where there is one.
    """

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


class Cancelled(Exception):
    """The caller asked for the run to stop."""


def refuse_rows(bad: Array, values: Array, problem: str, remedy: str) -> None:
    """Raise if any row is ``bad``, with their number and the first offending value."""
    rows = np.flatnonzero(bad)
    if rows.size:
        first = int(rows[0])
        raise InputError(
            f"{problem}: found {rows.size}, the first being {values.flat[first]:g}. {remedy}", first
        )
