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
    """Raise an ``InputError`` if the mask ``bad`` marks any of the ``values``.

    The message states the ``problem``, the number of marked rows, the first marked value and the ``remedy``.
    """
    rows = np.flatnonzero(bad)
    if rows.size:
        first = int(rows[0])
        message = f"{problem}: found {rows.size}, the first being {values.flat[first]:g}. {remedy}"
        raise InputError(message, first)
