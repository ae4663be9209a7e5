"""A node's entry on ``/diagnostics``, and its throttled log."""

import math
import threading
import time
from collections import Counter
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

WARN, ERROR = DiagnosticStatus.WARN, DiagnosticStatus.ERROR
#: How long an event stays in the summary, and how seldom each kind is logged.
_SHOWN_SECONDS = 3.0
_LOGGED_SECONDS = 5.0
_STARTING_SECONDS = 5.0


class Health:
    """Counts events and holds conditions, from any thread."""

    def __init__(self, node: Node, name: str) -> None:
        self._node, self._name = node, name
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._started = time.monotonic()
        self._lock = threading.Lock()
        self._counts: Counter[str] = Counter()
        self._faults: dict[str, tuple[Any, str, float]] = {}
        self._logged: dict[str, float] = {}

    def count(self, kind: str, amount: int = 1) -> None:
        """Add to a counter that is no fault in itself."""
        with self._lock:
            self._counts[kind] += amount

    def event(self, kind: str, text: str, level: Any = WARN) -> None:
        """Count a fault that has just happened."""
        self.count(kind)
        self._show(kind, text, level, time.monotonic() + _SHOWN_SECONDS)

    def condition(self, kind: str, text: str | None, level: Any = WARN) -> None:
        """Show a lasting fault, or end it with no ``text``."""
        if not text:
            with self._lock:
                self._faults.pop(kind, None)
        elif self._faults.get(kind) != (level, text, math.inf):
            self._show(kind, text, level, math.inf)

    def waiting(self, kind: str, text: str | None) -> None:
        """Show that another node is missing. While nodes are still starting, do not log it."""
        if text and time.monotonic() < self._started + _STARTING_SECONDS:
            with self._lock:
                self._faults[kind] = WARN, text, self._started + 2 * _STARTING_SECONDS
        else:
            self.condition(kind, text)

    def publish(self, values: dict[str, Any]) -> None:
        """Publish the present faults, worst first, with ``values`` and every counter."""
        now = time.monotonic()
        with self._lock:
            faults = sorted((f for f in self._faults.values() if f[2] > now), reverse=True)
            values = {**values, **self._counts}
        message = DiagnosticArray()
        message.header.stamp = self._node.get_clock().now().to_msg()
        message.status = [
            DiagnosticStatus(
                level=faults[0][0] if faults else DiagnosticStatus.OK,
                name=self._name,
                message=" ".join(text for _, text, _ in faults) or "OK",
                hardware_id="sfr_ros",
                values=[KeyValue(key=key, value=_format(value)) for key, value in values.items()],
            )
        ]
        self._publisher.publish(message)

    def _show(self, kind: str, text: str, level: Any, until: float) -> None:
        now = time.monotonic()
        with self._lock:
            self._faults[kind] = level, text, until
            if now - self._logged.get(kind, -math.inf) < _LOGGED_SECONDS:
                return
            self._logged[kind] = now
        # rclpy ties a severity to the line that logs.
        if level == ERROR:
            self._node.get_logger().error(text)
        else:
            self._node.get_logger().warning(text)


def _format(value: Any) -> str:
    if isinstance(value, (list, tuple)):
        return ", ".join(map(str, value))
    return f"{value:.2f}" if isinstance(value, float) else str(value)
