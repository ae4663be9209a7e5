"""No target may get louder, on any rig. ``scripts/benchmark safety`` is the long form."""

import numpy as np
import pytest
import random_rigs
from headrest import Stage, attenuation, close_loop, worst_second
from random_rigs import build, delayed, hum

from sfr_ros.anc.tones.planning import Restraint

RESPEAKER = 0.032 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
SOURCE = np.array([1.2, 0, 0])


def test_no_fault_on_a_random_rig_makes_a_second_3_db_louder():
    outcomes = [random_rigs.run(seed) for seed in range(1000, 1010)]
    assert max(max(each.worst, each.worst_healthy) for each in outcomes) < 3
    assert not any(each.false_latch for each in outcomes)
    assert sum(each.quiet > 6 for each in outcomes) >= 3


@pytest.mark.parametrize("fault", ["inverted", "late"])
@pytest.mark.parametrize(
    ("microphones", "target", "hertz"),
    [(RESPEAKER, (0, 0.05, 0), 120), (RESPEAKER[:1], (0.03, 0.02, 0), 90)],
    ids=["ReSpeaker", "one microphone"],
)
def test_a_low_hum_with_the_loudspeaker_in_line_stops_in_the_fade_in(
    microphones, target, hertz, fault
):
    rng = np.random.default_rng(0)
    rig = build(rng, microphones, np.array([target]), SOURCE[None] / 4, SOURCE, hum(rng, [hertz]))
    healthy = Stage(0, rig.fir, rig.paths, rig.noise)
    ears, before, full, _ = close_loop(healthy)
    assert attenuation(ears, before) > 10
    broken = -rig.paths if fault == "inverted" else delayed(rig.paths, 32)
    ears, before, drive, controller = close_loop(healthy._replace(paths=broken))
    assert worst_second(ears, before) < 1
    assert np.abs(drive).max() < 0.5 * np.abs(full).max()
    assert "do not follow the drive" in controller.latch.fault


def test_a_wavering_hum_in_line_with_inverted_loudspeakers_does_not_feed_on_itself():
    """The guard cannot see the fault in such a hum, so the drive must be weak enough to bear it."""
    rng, time = np.random.default_rng(0), np.arange(40000) / 8000
    turns = 205 * time + 0.06 * np.sin(2 * np.pi * 0.7 * time)
    sound = (1 + 0.1 * np.sin(2 * np.pi * 1.3 * time)) * np.sin(2 * np.pi * turns)
    speakers = np.array([[0.3, 0.05, 0], [0.5, -0.05, 0]])
    rig = build(rng, RESPEAKER[:1], np.array([[0.03, 0.02, 0]]), speakers, SOURCE, sound)
    ears, before, _, _ = close_loop(Stage(0, rig.fir, -rig.paths, rig.noise), lead=640)
    assert worst_second(ears, before) < 3


def test_a_target_that_is_estimated_poorly_gets_no_drive():
    rng = np.random.default_rng(0)
    rig = build(
        rng, RESPEAKER[:2], np.array([[0, 0, 0.2]]), SOURCE[None] / 4, SOURCE, hum(rng, [800])
    )
    _, _, drive, controller = close_loop(Stage(0, rig.fir, rig.paths, rig.noise))
    assert not drive.any()
    assert controller.explain(controller.surveyor()()) == Restraint.ESTIMATE.value
