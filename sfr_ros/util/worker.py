"""Running jobs in a child process, newest first.

A process, because LAPACK holds Python's lock for the whole of a factorisation, and because a
process can be killed when its job is no longer wanted.
"""

import os
import threading
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from sfr_ros.util.children import Child, return_freed_memory
from sfr_ros.util.errors import SfrError

#: An urgent job ends one that has run this long. A shorter one costs less than a new process.
_ABANDON_SECONDS = 2.0
#: Frames come first when cores are short.
_NICENESS = 5
#: A job's memory is handed back after this many seconds with no other job, which would reuse it.
_IDLE_SECONDS = 1.0
#: A child that has a job is looked at this often, in seconds. It has frozen if it has used no
#: processor time in this many looks.
_LOOK_SECONDS = 0.5
_FROZEN_LOOKS = 8
_DIED = "Its process died, perhaps for lack of memory. Try a smaller design."
_FROZE = "Its process froze, and was ended."

#: Called with the result, or with None and an error message.
Done = Callable[[Any, str | None], None]


class _Job(NamedTuple):
    name: str
    arguments: tuple[Any, ...]
    done: Done
    urgent: bool


class Worker:
    """Runs one job at a time. One that still waits gives way to the next.

    ``post`` passes each job's callback to the thread that should run it. ``module`` is the child's,
    and calls ``serve_jobs``.
    """

    def __init__(self, post: Callable[[Callable[[], object]], object], module: str) -> None:
        self._post = post
        self._module = module
        self._changed = threading.Condition()
        self._waiting: _Job | None = None
        self._closed = False
        self._child: Child | None = None
        self._is_busy = False
        self._frozen: Child | None = None
        threading.Thread(target=self._run, daemon=True).start()
        threading.Thread(target=self._end_frozen_children, daemon=True).start()

    def submit(
        self, name: str, arguments: tuple[Any, ...], done: Done, urgent: bool = False
    ) -> None:
        """Queue a job. An ``urgent`` one also ends a long job that is running."""
        with self._changed:
            urgent = urgent or bool(self._waiting and self._waiting.urgent)
            self._waiting = _Job(name, arguments, done, urgent)
            self._changed.notify()

    def close(self) -> None:
        """End the child, whatever it is doing."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        if self._child is not None:
            self._child.kill()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(self._is_called_on)
                job = self._waiting
                self._waiting = None
                if self._closed or job is None:
                    return
                if self._child is None or not self._child.alive:
                    self._child = Child(self._module)
            self._is_busy = True
            answer = self._ask(self._child, job)
            self._is_busy = False
            if answer and not self._closed:
                self._post(partial(job.done, *answer))
            if self._stays_idle():
                return_freed_memory()

    def _end_frozen_children(self) -> None:
        """On a thread of its own, since even sending a job to a frozen child blocks."""
        idle_looks, last = 0, None
        while not self._closed:
            time.sleep(_LOOK_SECONDS)
            child = self._child
            ticks = child.processor_ticks if child and self._is_busy else None
            idle_looks = idle_looks + 1 if ticks is not None and ticks == last else 0
            last = ticks
            if child and idle_looks >= _FROZEN_LOOKS:
                self._frozen = child
                child.kill()

    def _is_called_on(self) -> bool:
        return self._waiting is not None or self._closed

    def _stays_idle(self) -> bool:
        with self._changed:
            return not self._changed.wait_for(self._is_called_on, _IDLE_SECONDS)

    def _ask(self, child: Child, job: _Job) -> tuple[Any, str | None] | None:
        try:
            child.connection.send((job.name, job.arguments))
            deadline = time.monotonic() + _ABANDON_SECONDS
            while not child.connection.poll(0.1):
                waiting = self._waiting
                if waiting and waiting.urgent and time.monotonic() > deadline:
                    child.kill()
                    return None
            return child.connection.recv()
        except (EOFError, OSError):
            child.kill()
            return None, _FROZE if child is self._frozen else _DIED


def serve_jobs(jobs: object, out_of_memory: str) -> None:
    """In the child: answer each (name of a method, arguments) with (result, error message)."""

    def work(connection: Connection) -> None:
        os.nice(_NICENESS)
        while True:
            job, arguments = connection.recv()
            try:
                connection.send((getattr(jobs, job)(*arguments), None))
            except SfrError as error:
                connection.send((None, str(error)))
            except MemoryError:
                connection.send((None, f"Out of memory. {out_of_memory}"))
            if not connection.poll(_IDLE_SECONDS):
                return_freed_memory()

    Child.serve(work)
