"""What is wrong with a node: its counters, its present faults and their throttled log."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

#: The levels of diagnostic_msgs/DiagnosticStatus.
OK, WARN, ERROR = 0, 1, 2
#: An event stays in the summary for this many seconds.
_SHOWN_SECONDS = 3.0
#: Each kind is logged once in this many seconds at most.
_LOGGED_SECONDS = 5.0
#: Other nodes may take this many seconds to start.
_STARTING_SECONDS = 5.0


class _Fault(NamedTuple):
    """``until`` is the time on the steady clock at which it is no longer shown."""

    level: int
    text: str
    until: float


class Health:
    """Counts events and holds conditions, from any thread."""

    def __init__(self, log: Callable[[int, str], object]) -> None:
        self._log = log
        self._started = time.monotonic()
        self._lock = threading.Lock()
        self._counts: Counter[str] = Counter()
        self._faults: dict[str, _Fault] = {}
        self._logged: dict[str, float] = {}
        # The kinds whose latest text came too soon to be logged.
        self._unlogged: set[str] = set()

    def count(self, kind: str, amount: int = 1) -> None:
        """Add to a counter that is no fault in itself."""
        with self._lock:
            self._counts[kind] += amount

    def event(self, kind: str, text: str, level: int = WARN) -> None:
        """Count a fault that has just happened."""
        self.count(kind)
        self._show(kind, text, level, time.monotonic() + _SHOWN_SECONDS)

    def condition(self, kind: str, text: str | None, level: int = WARN) -> None:
        """Show a lasting fault, or end it with no ``text``."""
        if not text:
            with self._lock:
                self._faults.pop(kind, None)
        elif kind in self._unlogged or self._faults.get(kind) != _Fault(level, text, math.inf):
            self._show(kind, text, level, math.inf)

    def waiting(self, kind: str, text: str | None) -> None:
        """Show that another node is missing. While nodes are still starting, do not log it."""
        if text and time.monotonic() < self._started + _STARTING_SECONDS:
            with self._lock:
                self._faults[kind] = _Fault(WARN, text, self._started + 2 * _STARTING_SECONDS)
        else:
            self.condition(kind, text)

    def status(self) -> tuple[int, str, dict[str, int]]:
        """Return the level, the present faults with the worst first, and every counter."""
        now = time.monotonic()
        with self._lock:
            faults = sorted((f for f in self._faults.values() if f.until > now), reverse=True)
            counts = dict(self._counts)
        if not faults:
            return OK, "OK", counts
        return faults[0].level, " ".join(fault.text for fault in faults), counts

    def _show(self, kind: str, text: str, level: int, until: float) -> None:
        now = time.monotonic()
        with self._lock:
            self._faults[kind] = _Fault(level, text, until)
            self._unlogged.discard(kind)
            # What is OK is only shown.
            if level == OK:
                return
            if now - self._logged.get(kind, -math.inf) < _LOGGED_SECONDS:
                self._unlogged.add(kind)
                return
            self._logged[kind] = now
        self._log(level, text)
