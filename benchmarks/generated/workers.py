"""Long-lived worker processes. One that exceeds its cap on a task dies, and is replaced."""

from __future__ import annotations

import multiprocessing
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.report import Row, describe

# Takes a model's index and a way to report rows. A row without "seconds" announces a task.
Work = Callable[[int, Callable[[Row], None]], None]


def _serve(work: Work, connection: Connection, parent: Connection, cap: float) -> None:
    def report(row: Row) -> None:
        # The signal's default action ends the process, even inside compiled code.
        signal.setitimer(signal.ITIMER_PROF, cap)
        connection.send(row)

    parent.close()
    with threadpool_limits(1), np.errstate(all="ignore"):
        while True:
            index, started = connection.recv(), time.process_time()
            try:
                work(index, report)
            except Exception as error:
                connection.send(
                    {"crash": describe(error), "seconds": time.process_time() - started}
                )
            signal.setitimer(signal.ITIMER_PROF, 0)
            connection.send(None)


class _Worker:
    def __init__(self, work: Work, cap: float) -> None:
        # Forked, so that a replacement does not pay for the imports again.
        context = multiprocessing.get_context("fork")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(work, theirs, self.connection, cap))
        self.process.start()
        theirs.close()
        self.task: Row = {}

    def stop(self) -> None:
        self.process.kill()
        self.process.join()


def run_all(work: Work, indices: Iterable[int], count: int, cap: float) -> Iterator[Row]:
    """The rows as they come, each with its ``index``. ``cap`` is in CPU seconds a task."""
    pending = iter(indices)
    busy: dict[Any, tuple[_Worker, int]] = {}

    def employ(worker: _Worker) -> None:
        if (index := next(pending, None)) is None:
            worker.stop()
        else:
            worker.connection.send(index)
            busy[worker.connection] = worker, index

    try:
        for _ in range(count):
            employ(_Worker(work, cap))
        while busy:
            for connection in wait(list(busy)):
                worker, index = busy[connection]
                try:
                    row = worker.connection.recv()
                except EOFError:
                    worker.process.join()
                    status = worker.process.exitcode
                    row = {"crash": f"exit status {status}"}
                    if status == -signal.SIGPROF:
                        row = {"over_cap": f"over {cap:g} CPU seconds"}
                    yield {"index": index, **worker.task, **row, "seconds": cap}
                    worker, row = _Worker(work, cap), None
                if row is None:
                    del busy[connection]
                    employ(worker)
                elif "seconds" in row:
                    yield {"index": index, **worker.task, **row}
                else:
                    worker.task = row
    finally:
        for worker, _ in busy.values():
            worker.stop()
