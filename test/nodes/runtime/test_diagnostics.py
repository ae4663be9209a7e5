"""What a node's first warning may cost, and that a later one is not lost."""

import sys
from types import SimpleNamespace

import pytest

from sfr_ros.nodes.runtime import health

pytest.importorskip("rclpy")

_TWO_WARNINGS = """
import os, sys, rclpy
from sfr_ros.nodes.runtime.diagnostics import Diagnostics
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


def test_a_warning_is_logged_though_it_follows_another_too_soon(monkeypatch):
    logged, now = [], [0.0]
    monkeypatch.setattr(health, "time", SimpleNamespace(monotonic=lambda: now[0]))
    shown = health.Health(lambda _, text: logged.append(text))
    shown.condition("idle", "fine", health.OK)
    for now[0], text in ((1, "first"), (2, "second"), (7, "second"), (20, "second")):
        shown.condition("idle", text)
    assert logged == ["first", "second"]
