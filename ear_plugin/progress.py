"""Progress, cancelling and threads for long computations."""

from __future__ import annotations

import math
import os
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from typing import Callable, TypeVar

from .errors import Cancelled
from .stages import Stage

Item = TypeVar("Item")
Output = TypeVar("Output")
MOST_THREADS = 8
THREADS = min(
    MOST_THREADS, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
)
_THIS_THREAD = threading.local()
_USUAL_SECONDS = 5.0
"""How long a run is expected to take, until its own pace is known."""
_WEIGHT_OF_USUAL = 0.1
"""That expectation counts as much as having timed this share of the run."""


class _StageClock:
    """Estimates how much of a stage is done from the time spent in it, so that its work need not report.

    After t seconds, the share is t / √(t² + T²), where T is the time that the stage should take at the pace
    of the run so far. This starts at the expected speed, and slows down if the stage overruns.
    """

    def __init__(self, run_began: float | None = None) -> None:
        self.run_began = time.monotonic() if run_began is None else run_began
        self.is_divided = False
        """Whether smaller stages have taken over the bar."""
        self._began: float | None = None

    def share_done(self, start: float, end: float) -> float:
        """The share of a stage that runs from ``start`` to ``end`` of the bar. The first call starts it."""
        now = time.monotonic()
        if self._began is None:
            self._began = now
        earlier_seconds = self._began - self.run_began
        whole_seconds = (earlier_seconds + _WEIGHT_OF_USUAL * _USUAL_SECONDS) / (start + _WEIGHT_OF_USUAL)
        expected_seconds = (end - start) * whole_seconds
        seconds = now - self._began
        return seconds / math.hypot(seconds, expected_seconds) if seconds else 0.0


@dataclass(frozen=True)
class Monitor:
    """Receives progress from 0 to 1 and messages, and is asked whether to stop.

    ``start`` and ``end`` are the part of the progress bar that belongs to the present stage.
    """

    on_progress: Callable[[float], None] | None = None
    on_message: Callable[[str], None] | None = None
    is_cancelled: Callable[[], bool] | None = None
    start: float = 0.0
    end: float = 1.0
    names_stages: bool = True
    _clock: _StageClock | None = field(default=None, repr=False, compare=False)

    def check(self) -> None:
        """Raise ``Cancelled`` if the user has asked to stop. Within a stage, also move the progress bar."""
        if self._clock is None or self._clock.is_divided or self.on_progress is None:
            self._stop_if_cancelled()
        else:
            self.update(self._clock.share_done(self.start, self.end))

    def _stop_if_cancelled(self) -> None:
        if self.is_cancelled is not None and self.is_cancelled():
            raise Cancelled("The run was cancelled.")

    def update(self, fraction: float) -> None:
        """Report that exactly this ``fraction`` of the present stage is done."""
        self._stop_if_cancelled()
        if self.on_progress is not None:
            self.on_progress(self.start + min(fraction, 1.0) * (self.end - self.start))

    def say(self, message: str) -> None:
        """Write a line to the log."""
        if self.on_message is not None:
            self.on_message(message)

    def of_run(self) -> Monitor:
        """The monitor of one call of a public function. It keeps time, and can be pickled with a fit."""
        return self if self._clock is not None else self.span(0, 1)

    def during(self, stage: Stage) -> Monitor:
        """Enter one of the stages in ``stages.py``, and return its monitor. A label is announced."""
        monitor = self.span(stage.start, stage.end)
        monitor.update(0)
        return monitor.stage(stage.label) if stage.label else monitor

    def split(self, count: int) -> list[Monitor]:
        """The monitors of ``count`` equal pieces of the present stage, such as tiles or folds."""
        return [self.span(index / count, (index + 1) / count) for index in range(count)]

    def span(self, start: float, end: float) -> Monitor:
        """The monitor of the work that takes this part of the present stage."""
        run_began = None
        if self._clock is not None:
            self._clock.is_divided = True
            run_began = self._clock.run_began
        width = self.end - self.start
        return _MonitorOfRun(
            self.on_progress,
            self.on_message,
            self.is_cancelled,
            self.start + start * width,
            self.start + end * width,
            self.names_stages,
            _StageClock(run_began),
        )

    def stage(self, name: str) -> Monitor:
        """Say what begins now. The monitor for that work announces no stages within it."""
        if self.names_stages:
            self.say(f"{name}…")
        return replace(self, names_stages=False)

    def silent(self) -> Monitor:
        """A monitor that only cancels, for work that repeats a stage or outlives it."""
        return _MonitorOfRun(is_cancelled=self.is_cancelled)

    def each(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the ``items``, with a ``check`` before each."""
        for item in items:
            self.check()
            yield item

    def counting(self, items: Iterable[Item], count: int) -> Iterator[Item]:
        """Yield the ``count`` items that make up a whole stage, and report the exact share that is done."""
        for done, item in enumerate(items, 1):
            yield item
            self.update(done / count)

    def map(
        self, function: Callable[[Item], Output], items: Sequence[Item], *, threads: int = MOST_THREADS
    ) -> Iterator[Output]:
        """Apply ``function`` on up to so many ``threads``, in order, holding only a few results at a time.

        A worker does its own share alone, as the cores are already taken.
        """
        threads = min(threads, THREADS, len(items))
        if threads < 2 or hasattr(_THIS_THREAD, "is_worker"):
            yield from map(function, self.each(items))
            return
        with ThreadPoolExecutor(
            threads, initializer=lambda: setattr(_THIS_THREAD, "is_worker", True)
        ) as pool:
            pending: deque[Future[Output]] = deque()
            for item in self.each(items):
                pending.append(pool.submit(function, item))
                if len(pending) > threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    def wait_for(self, function: Callable[[], Output]) -> Output:
        """Run one long library call so that cancelling need not wait for its end."""
        future: Future[Output] = Future()

        def work() -> None:
            try:
                future.set_result(function())
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        while not wait([future], timeout=0.1).done:
            self.check()
        return future.result()


class _MonitorOfRun(Monitor):
    """Its callbacks belong to one run in one process, so a pickled fit comes back with a quiet monitor."""

    def __reduce__(self) -> tuple[type[Monitor], tuple[()]]:
        return Monitor, ()


QUIET = Monitor()
