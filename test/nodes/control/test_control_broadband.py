"""Noise control through PortAudio, on a JACK server whose compiled client plays the room."""

import numpy as np
import pytest
from fault_sweep import louder
from real_sound import machine

from sfr_ros.anc.runtime.library import is_compiled

pytest.importorskip("rclpy")
from compiled_room import CompiledRoom, scene  # noqa: E402


@pytest.mark.skipif(not is_compiled(), reason="sfr_ros was installed with no compiler")
@pytest.mark.timeout(400)
def test_it_gets_quiet_outlasts_pauses_and_a_dead_microphone_and_falls_silent_with_a_node(
    ros, jack_server, tmp_path
):
    # The server waits for its clients, so a busy machine slows the room and loses none of it.
    jack_server(16000, 16, "--no-realtime", "--sync", seconds=390)
    room = CompiledRoom(ros, tmp_path, 16000, [scene(3, np.r_[machine(0), machine(1)])], 390)
    room.measure_paths(block_size=256)
    start = room.now
    nodes = room.start_nodes()
    assert room.worst(start + 0.1, room.await_quiet(12)) < 3

    status = ros.status("control", lambda s: s["state"] == "cancelling" and "attenuation_db" in s)
    assert 2 < float(status["round_trip_ms"]) < 4
    assert min(map(float, status["expected_attenuation_db"].split(", "))) > 10
    assert "late_periods" in status

    assert room.quieter(*room.freeze_all_but_mic_array(0.8)) > 8
    assert room.quieter(*room.hold_interpreter(0.8)) > 8

    # This loop never reads pressure.
    assert room.sounds_on_after_killing("reconstruction") > 3.4

    start = room.now
    room.unplug(2)
    ros.status("control", lambda s: "Microphone 2 is dead" in s["message"] and s["level"], 60)
    designed = int(ros.status("control")["controllers"])
    ros.status("control", lambda s: int(s["controllers"]) > designed, 60)
    before, after, _ = room.heard(start - 1, room.await_quiet(10))
    tenth, second = louder(after, before)
    assert tenth < 10
    assert second < 3
    assert ros.status("control")["failed_sensors"] == "2"

    assert room.sounds_on_after_killing("selection") < 3
    ros.status("control", lambda s: "selection does not answer" in s["reason"])
    nodes["selection"] = room.start_node("selection")
    room.await_quiet(10)
    assert room.sounds_on_after_killing("control") < 3
