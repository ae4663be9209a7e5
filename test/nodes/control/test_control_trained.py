"""A fan in the measured office, live, from a filter file."""

import numpy as np
import pytest
from headrest import fan, measured
from helpers import DATA, needs_data, wait, write_rig
from real_sound import machine, office_line

import sfr_ros

pytest.importorskip("rclpy")
from other_driver import OtherDriver  # noqa: E402


@needs_data
def test_a_trained_filter_with_measured_target_paths_cancels_it(ros, tmp_path):
    """Positions 0 and 2 are the loudspeakers, 5 is the fan, and two points of the line the ears."""
    room, ears = office_line(5), [4, 15]
    true = np.stack([office_line(n).responses[:, [*range(11), 15, 26]] for n in (0, 2)], axis=2)
    true *= 2 / np.linalg.norm(true[:, 0, 0])
    places, paths = (
        np.load(DATA / "office_line" / "responses.npz")["sources"][[0, 2]],
        measured(true),
    )
    given = {"window": 20, "loudspeakers": places, "paths": paths[:, :11]}
    heard, truth = room.play(machine(0), 20)
    points = room.microphones, room.targets[ears]
    trained = sfr_ros.train(heard, truth[:, ears], *points, **given, target_paths=paths[:, 11:])
    trained.save(tmp_path / "trained.npz")
    heard, truth = room.play(fan(9), 20, seed=1)
    driver = OtherDriver(ros, room.microphones, places, true, np.c_[heard, truth[:, ears]][8000:])
    try:
        ros.start(
            "control", write_rig(tmp_path, filter_file="trained.npz", geometry__motion=[0.0, 0.0])
        )
        wait(lambda: len(driver.energies) > 62 and driver.quiet() > 12, "quiet", 90)
    finally:
        driver.stop()
