"""Live audio from the three drivers' message types, compiled by rosidl."""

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
