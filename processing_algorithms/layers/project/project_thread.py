"""Runs a task on the project's thread, which is the only one that may touch its layers."""

from __future__ import annotations

from concurrent import futures
from typing import Any, Callable, TypeVar

from qgis.PyQt import sip
from qgis.PyQt.QtCore import QMetaObject, QObject, Qt, QThread, pyqtSlot

Result = TypeVar("Result")


def submit(project: Any, task: Callable[[], Result]) -> futures.Future[Result]:
    """Run the task now if this is the project's thread, and otherwise as soon as that thread is free."""
    future: futures.Future[Result] = futures.Future()
    if QThread.currentThread() == project.thread():
        future.set_result(task())
    else:
        _QueuedTask(project, task, future)
    return future


class _QueuedTask(QObject):
    """A task that waits in the event queue of the project's thread, and puts its result in a future."""

    def __init__(self, project: Any, task: Callable[[], Any], future: futures.Future[Any]) -> None:
        super().__init__()
        self._project = project
        self._task = task
        self._future = future
        # Nothing in Python refers to this object, so Qt owns it until it has run.
        sip.transferto(self, self)
        self.moveToThread(project.thread())
        QMetaObject.invokeMethod(self, "run", Qt.ConnectionType.QueuedConnection)

    @pyqtSlot()
    def run(self) -> None:
        """Run the task, unless it was cancelled or the project has been deleted in the meantime."""
        self.deleteLater()
        if sip.isdeleted(self._project):
            self._future.cancel()
        if not self._future.set_running_or_notify_cancel():
            return
        try:
            self._future.set_result(self._task())
        except Exception as error:
            self._future.set_exception(error)
            raise
