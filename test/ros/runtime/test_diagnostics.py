"""What a node's first warning may cost."""

import sys

import pytest

pytest.importorskip("rclpy")

_TWO_WARNINGS = """
import os, sys, rclpy
from sfr_ros.ros.runtime.diagnostics import Diagnostics
rclpy.init()
health = Diagnostics(rclpy.create_node("warner", namespace=sys.argv[1]), "warner").health
for kind in ("first", "second"):
    calls = []
    sys.setprofile(lambda *_: calls.append(None))
    health.event(kind, "A gap.")
    sys.setprofile(None)
    print("calls", len(calls), flush=True)
os._exit(0)
"""


def test_the_first_warning_is_little_more_work_than_the_next(ros):
    child = ros.spawn([sys.executable, "-c", _TWO_WARNINGS, ros.namespace])
    assert child.ended(60) == 0
    lines = child.log.splitlines()
    first, second = (int(line.split()[1]) for line in lines if line.startswith("calls "))
    assert first < 3 * second
