"""Live audio from the three drivers' message types, compiled by rosidl."""

import importlib.util
import os
import sys

import audio_drivers
import numpy as np
import pytest
import reference
from helpers import RING, TARGETS, diffuse, nmse, wait, write_rig

import sfr_ros

pytest.importorskip("rclpy")
from harness import joined  # noqa: E402

AUDIO = audio_drivers.quantised(diffuse()[0][:3200]) / 32768
pytestmark = pytest.mark.timeout(600)


@pytest.fixture(scope="module")
def environment(request):
    cache = request.config.rootpath / request.config.getini("cache_dir") / "audio_drivers"
    return {**os.environ, **audio_drivers.build(cache)}


def drive(ros, tmp_path, environment, kind, coding):
    np.save(tmp_path / "a.npy", AUDIO)
    arguments = kind, f"{ros.namespace}/audio", tmp_path / "a.npy", 8000, coding
    driver = ros.spawn([sys.executable, audio_drivers.__file__, *arguments], env=environment)
    output = ros.listen("pressure")
    ros.start_all(write_rig(tmp_path, source__type="topic", source__topic="audio"), env=environment)
    ros.status("reconstruction", lambda s: s["filter"] != "0" and s["publishers"] == "1")
    ros.status(
        "mic_array",
        lambda s: s["source_format"] != "unknown" or kind not in audio_drivers.KINDS[:2],
    )
    (tmp_path / "a.npy.go").touch()
    return driver, output


@pytest.mark.parametrize("kind", audio_drivers.KINDS)
def test_each_driver_gives_the_pressure_of_the_same_audio(ros, tmp_path, environment, kind):
    driver, output = drive(ros, tmp_path, environment, kind, "WAVE")
    wait(lambda: len(output) == 100)
    driver.kill()
    assert nmse(joined(output), reference.convolve(sfr_ros.design(RING, TARGETS).taps, AUDIO)) < -80
    assert kind == "AudioData" or output[0].stamp == audio_drivers.START


def test_mp3_is_refused_with_the_way_to_raw_pcm(ros, tmp_path, environment):
    driver, output = drive(ros, tmp_path, environment, "AudioDataStamped", "mp3")
    ros.status("mic_array", lambda s: s["level"] == 2 and "format:=wave" in s["message"])
    driver.kill()
    assert output == []


def test_targets_published_as_audio_are_read_back_to_within_a_step(ros, tmp_path, environment):
    audio = {"audio__targets": [2, 0], "audio__full_scale": 2.0}
    rig = write_rig(tmp_path, source__type="simulation", block_size=256, **audio)
    pressure, readers = ros.listen("pressure"), {}
    ros.start_all(rig, env=environment)
    # The readers could otherwise be discovered first, and hear blocks that this probe never gets.
    wait(lambda: pressure, "pressure")
    for topic in ("audio", "audio_stamped"):
        back = {"geometry__microphones": TARGETS[:2], "sensitivity": 2.0, "block_size": 256}
        back |= {"source__type": "topic", "source__topic": f"{ros.namespace}/{topic}"}
        path = write_rig(tmp_path, f"{topic}.yaml", **back)
        ros.start("mic_array", path, below=f"/from_{topic}", env=environment)
        readers[topic] = ros.listen(f"from_{topic}/mic_frames")
    for topic, frames in readers.items():
        last = wait(lambda frames=frames: frames[10:], topic, 60)[0]
        wait(lambda last=last: pressure[-1].stamp > last.stamp + 10**9)
        errors = [np.abs(block.audio[:, [2, 0]] - last.audio).max() for block in pressure[:]]
        assert min(errors) <= 2.0 / 2**15 < last.audio.std() / 100
        assert topic == "audio" or abs(pressure[np.argmin(errors)].stamp - last.stamp) < 10**5

    assert ros.set("reconstruction", audio__full_scale=0.01).successful
    ros.status("reconstruction", lambda s: "clips at 0.01 Pa" in s["message"] and s["level"])
    assert ros.set("reconstruction", audio__targets=[3]).successful
    ros.status("reconstruction", lambda s: "names 3, but they are 0 to 2" in s["message"])


def test_with_no_message_package_audio_is_refused_with_what_to_install(ros, tmp_path):
    if importlib.util.find_spec("audio_common_msgs"):
        pytest.skip("audio_common_msgs is installed")
    ros.start("reconstruction", write_rig(tmp_path))
    assert "audio-common-msgs" in ros.set("reconstruction", audio__targets=[0]).reason
    assert not [
        name
        for name, _ in ros.node.get_topic_names_and_types()
        if name.startswith(f"{ros.namespace}/audio")
    ]
