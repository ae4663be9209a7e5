"""The three nodes on a take, against ``sfr reconstruct`` on the same take."""

import faulty_takes
import numpy as np
import pytest
import real_arrays
from helpers import RING, needs_data, nmse, read_audio, wait, write_audio, write_rig

pytest.importorskip("rclpy")
from harness import joined  # noqa: E402


def real(dead=None):
    take = real_arrays.take("pump")
    audio = take.audio[: 5 * take.rate] * (np.arange(8) != dead)
    return faulty_takes.Take(take.microphones, (0.02, 0.01, 0.0), audio, take.rate, None)


def unplugged():
    take = faulty_takes.unplugged()
    return take._replace(audio=np.tile(take.audio, (2, 1)))


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(real, marks=needs_data, id="real"),
        pytest.param(lambda: real(dead=3), marks=needs_data, id="real, with a dead microphone"),
        pytest.param(unplugged, id="unplugged"),
    ],
)
def test_the_nodes_give_what_the_command_gives(ros, sfr, tmp_path, make):
    source = {"source__type": "file", "source__path": "take.wav", "source__delay": 0}
    rig, path = make().write(tmp_path, source__paused=True, **source)
    assert sfr("reconstruct", rig, path, "-o", tmp_path / "out.wav")[0] == 0
    offline, output = read_audio(tmp_path / "out.wav"), ros.listen("pressure")
    ros.start_all(rig)
    ros.status("selection", lambda status: status["filter"] != "0")
    ros.play_from_pause("reconstruction")
    wait(lambda: output and output[-1].first + len(output[-1].audio) == len(offline), "the end")
    # Blocks are marked from when a microphone is found to have failed until the new filter comes.
    since = max((index + 1 for index, block in enumerate(output) if not block.trusted), default=0)
    live = joined(output[since + 4 :])
    assert len(live) > 8000
    assert nmse(live, offline[-len(live) :]) < -80


@pytest.fixture
def playing(ros, tmp_path):
    """Starts the nodes on a file of 8 channels at 16 kHz, and returns their output."""

    def start(**settings):
        write_audio(tmp_path / "take.wav", faulty_takes.healthy(RING, rate=16000).audio, 16000)
        source = {"source__type": "file", "source__path": "take.wav", "source__loop": True}
        output = ros.listen("pressure")
        ros.start_all(write_rig(tmp_path, source__delay=0, **source, **settings))
        wait(lambda: len(output) > 400, "the stream")
        return output

    return start


def test_a_change_that_the_source_cannot_serve_is_refused_and_the_stream_goes_on(ros, playing):
    output = playing()
    refused = ros.set("selection", geometry__microphones="circle(9, radius=0.1)")
    assert "the running source gives 8 microphones" in refused.reason
    refused = ros.set("selection", sample_rate=48000, band=[70.0, 12000.0])
    assert "holds nothing at 12000 Hz" in refused.reason
    assert ros.set("selection", geometry__microphones="circle(8, radius=0.11)").successful
    count = len(output)
    wait(lambda: len(output) > count + 100, "more of the stream")


def test_a_level_in_db_spl_with_no_sensitivity_gets_a_warning(ros, playing):
    playing()
    assert "sensitivity" not in ros.status("mic_array")["message"]
    ros.listen("pressure_level")
    ros.status("mic_array", lambda status: "no sensitivity" in status["message"])
