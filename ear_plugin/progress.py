"""Progress, cancelling and threads for long computations."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Callable, TypeVar

from .errors import Cancelled

Item = TypeVar("Item")
Output = TypeVar("Output")
MOST_THREADS = 8
THREADS = min(
    MOST_THREADS, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
)
_THIS_THREAD = threading.local()


@dataclass(frozen=True)
class Monitor:
    """Receives progress from 0 to 1 and messages, and is asked whether to stop."""

    on_progress: Callable[[float], None] | None = None
    on_message: Callable[[str], None] | None = None
    is_cancelled: Callable[[], bool] | None = None
    start: float = 0.0
    end: float = 1.0
    names_stages: bool = True

    def span(self, start: float, end: float) -> Monitor:
        """The monitor of a phase that takes this part of the present one."""
        width = self.end - self.start
        return replace(self, start=self.start + start * width, end=self.start + end * width)

    def split(self, count: int) -> list[Monitor]:
        return [self.span(index / count, (index + 1) / count) for index in range(count)]

    def silent(self) -> Monitor:
        """A monitor that only cancels."""
        return _MonitorOfRun(is_cancelled=self.is_cancelled)

    def of_run(self) -> Monitor:
        """The same monitor, for a fit to keep."""
        return _MonitorOfRun(
            self.on_progress, self.on_message, self.is_cancelled, self.start, self.end, self.names_stages
        )

    def check(self) -> None:
        if self.is_cancelled is not None and self.is_cancelled():
            raise Cancelled("The run was cancelled.")

    def update(self, fraction: float) -> None:
        self.check()
        if self.on_progress is not None:
            self.on_progress(self.start + min(fraction, 1.0) * (self.end - self.start))

    def say(self, message: str) -> None:
        if self.on_message is not None:
            self.on_message(message)

    def stage(self, name: str) -> Monitor:
        """Say what begins now. The monitor for that work names no stages within it."""
        if self.names_stages:
            self.say(f"{name}…")
        return replace(self, names_stages=False)

    def each(self, items: Sequence[Item]) -> Iterator[Item]:
        for done, item in enumerate(items):
            self.update(done / len(items))
            yield item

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
        ticks = 0
        while not wait([future], timeout=0.1).done:
            ticks += 1
            self.update(ticks / (ticks + 30))
        return future.result()


class _MonitorOfRun(Monitor):
    """Its callbacks belong to one run in one process, so a pickled fit comes back with a quiet monitor."""

    def __reduce__(self) -> tuple[type[Monitor], tuple[()]]:
        return Monitor, ()


QUIET = Monitor()
