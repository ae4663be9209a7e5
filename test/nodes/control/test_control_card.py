"""The closed loop through PortAudio, on a JACK server whose client plays the room."""

import re
import sys

import numpy as np
import pytest
from bodies import EARS, HEADREST
from headrest import SPEAKERS, fan, noise_at, responses
from helpers import ROOT, wait, write_rig
from random_rigs import delayed
from scipy.signal import resample

pytest.importorskip("rclpy")

RIG = {"geometry__microphones": HEADREST, "geometry__targets": EARS, "geometry__body": "head"}
RIG |= {"geometry__loudspeakers": SPEAKERS, "window": 20, "paths": "paths.npz", "block_size": 256}
#: 2.7 ms at the rig's rate.
LONGER = 21.6


@pytest.mark.timeout(240)
def test_it_gets_quieter_though_the_round_trip_grows_between_runs_and_in_one(
    ros, jack_server, tmp_path
):
    """The room runs at 16 kHz, so the drive is resampled too."""
    jack_server(16000, 1024, seconds=230)
    paths = [delayed(responses("speakers")[:448], step * LONGER) for step in range(3)]
    noise = resample(np.hstack(noise_at(20, fan(3)))[8000:], 32000)
    np.savez(tmp_path / "room.npz", paths=resample(paths, 1024, axis=1) / 2, noise=noise)
    room = ros.spawn(
        [sys.executable, ROOT / "test" / "support" / "jack_room.py", tmp_path], seconds=200
    )
    wait(lambda: "playing" in room.log, "the room")
    rig = write_rig(tmp_path, source__type="device", source__device="room", **RIG)
    command = [sys.executable, "-m", "sfr_ros", "paths", rig, "--seconds", 4]
    measuring = ros.spawn([*command, "-o", tmp_path / "paths.npz"])
    assert measuring.ended(60) == 0, measuring.log

    def quieter():
        return [float(value) for value in re.findall(r"quieter (\S+)\n", room.log)]

    def quiet_with(step):
        def taken_up(status):
            found = np.array(status["delay_change_ms"].split(", "), float)
            return status["paths_check"] == "passed" and np.allclose(found, 2.7 * step, atol=0.05)

        ros.status("mic_array", taken_up, 60)
        start = len(quieter())
        ros.status("control", lambda _: max(quieter()[start:], default=0) > 9, 60)

    (tmp_path / "paths_1").touch()
    (tmp_path / "fan").touch()
    ros.start_all(rig, seconds=200), ros.start("control", rig, seconds=200)
    quiet_with(1)
    (tmp_path / "paths_2").touch()
    quiet_with(2)
    print("Through JACK, quieter in each second by", np.round(quieter(), 1))
    room.kill()
