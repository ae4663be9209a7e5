"""A node's health on ``/diagnostics`` and in its log."""

import inspect
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from sfr_ros.nodes.runtime.health import ERROR, WARN, Health


class Diagnostics:
    """Publishes ``health`` as the status called ``name``."""

    def __init__(self, node: Node, name: str) -> None:
        self.health = Health(self._log)
        self._node = node
        self._name = name
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        _prepare_logger()

    def publish(self, values: dict[str, Any]) -> None:
        """Publish the present faults, with ``values`` and every counter."""
        level, text, counts = self.health.status()
        pairs = [KeyValue(key=k, value=_format(v)) for k, v in {**values, **counts}.items()]
        status = DiagnosticStatus(
            level=bytes([level]), name=self._name, message=text, hardware_id="sfr_ros", values=pairs
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _log(self, level: int, text: str) -> None:
        # rclpy ties a severity to the line that logs.
        if level == ERROR:
            self._node.get_logger().error(text)
        elif level == WARN:
            self._node.get_logger().warning(text)


def _prepare_logger() -> None:
    """Have ``inspect`` list the modules now, before there is a stream to hold up.

    rclpy asks it who is logging. The first answer takes a hundred times as long as a later one.
    """
    inspect.getmodule(inspect.currentframe())


def _format(value: Any) -> str:
    if isinstance(value, (list, tuple)):
        return ", ".join(map(str, value))
    return f"{value:.2f}" if isinstance(value, float) else str(value)
