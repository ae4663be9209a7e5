"""Designing filters in the background, and telling those who wait for one."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from sfr_ros.estimator.problem import Problem
from sfr_ros.nodes.runtime.health import ERROR, Health
from sfr_ros.nodes.runtime.lineage import Lineage
from sfr_ros.util.worker import Worker

#: Takes whether a design succeeded, and a sentence about it.
Reply = Callable[[bool, str], object]


class DesignQueue:
    """Calls ``publish`` with the bytes of each finished filter, and ``announce`` with its name."""

    def __init__(
        self,
        worker: Worker,
        health: Health,
        publish: Callable[[bytes], object],
        announce: Callable[[str], object],
    ) -> None:
        self._worker = worker
        self._health = health
        self._publish = publish
        self._announce = announce
        # The number of the latest request, and of the latest that has ended.
        self._requested = 0
        self._finished = 0
        self._replies: list[tuple[int, Reply]] = []
        self._summary: dict[str, Any] = {}

    def request(
        self,
        problem: Problem,
        failed: tuple[int, ...],
        senders: tuple[str, ...],
        urgent: bool = False,
        quiet: bool = False,
    ) -> None:
        """Start a design. An ``urgent`` one ends a long one, and a ``quiet`` one is not logged."""
        self._requested += 1
        done = partial(self._on_done, self._requested, time.monotonic(), quiet)
        lineage = Lineage(senders, serial=self._requested)
        self._worker.submit("design", (problem, failed, lineage._asdict()), done, urgent)

    def when_done(self, reply: Reply) -> None:
        """Call ``reply`` when the latest request ends, or one that replaces it."""
        self._replies.append((self._requested, reply))

    def report(self) -> dict[str, Any]:
        """Return the state and the latest filter, for diagnostics."""
        state = "designing" if self._finished < self._requested else "idle"
        return {"state": state, **self._summary}

    def _on_done(
        self, number: int, started: float, quiet: bool, result: Any, error: str | None
    ) -> None:
        self._finished = number
        if error:
            outcome = f"The design failed, so the old filter stays. {error}"
        else:
            content, summary = result
            self._publish(content)
            self._summary = {**summary, "design_ms": 1e3 * (time.monotonic() - started)}
            self._health.count("filters")
            outcome = f"Published filter {summary['filter']}"
            if not quiet:
                self._announce(outcome)
        self._health.condition("design", outcome if error else None, ERROR)
        due = [reply for wanted, reply in self._replies if wanted <= number]
        self._replies = [(wanted, reply) for wanted, reply in self._replies if wanted > number]
        for reply in due:
            reply(not error, outcome)
