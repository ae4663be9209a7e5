"""Capture through real PortAudio, from a JACK server with its dummy back end."""

import os
import signal
import sys
import time

import numpy as np
import pytest
from helpers import RING, TARGETS, nmse, wait, write_rig

pytest.importorskip("rclpy")

PLAYER = """
import sys, threading, jack, numpy
audio, position = numpy.load(sys.argv[1]), 0
client = jack.Client("array", no_start_server=True)
ports = [client.outports.register(f"out_{n}") for n in range(audio.shape[1])]

@client.set_process_callback
def process(count):
    global position
    for port, values in zip(ports, audio[(position + numpy.arange(count)) % len(audio)].T):
        port.get_array()[:] = values
    position += count

client.activate()
print("playing", flush=True)
threading.Event().wait()
"""


def wave(points):
    """One period, at 48 kHz, of three tones from different directions."""
    time, pressure = np.arange(4800)[:, None] / 48000, 0
    for frequency, direction in (
        (210, (0.6, 0, 0.8)),
        (430, (0, -0.8, 0.6)),
        (590, (-0.8, 0, 0.6)),
    ):
        pressure = pressure + 0.2 * np.sin(
            2 * np.pi * frequency * (time - points @ direction / 343)
        )
    return pressure.astype(np.float32)


@pytest.fixture
def jack(ros, jack_server, tmp_path):
    """Returns a function that starts the server and a client that plays the array."""
    np.save(tmp_path / "wave.npy", wave(RING))
    players = []

    def start():
        server = jack_server(48000, 2048)
        players.append(player := ros.spawn([sys.executable, "-c", PLAYER, tmp_path / "wave.npy"]))
        wait(lambda: "playing" in player.log, "the player")
        return server, player

    yield start
    for player in players:
        player.kill()


def error(blocks):
    """The median NMSE of whole blocks, each at its best place in the period."""
    truth, blocks = wave(TARGETS), [block for block in blocks if len(block.audio) == 256]
    candidates = truth[(np.arange(4800)[:, None] + 6 * np.arange(256)) % 4800]
    best = [candidates[np.argmin(np.sum((candidates - b.audio) ** 2, axis=(1, 2)))] for b in blocks]
    return np.median([nmse(block.audio, true) for block, true in zip(blocks, best, strict=True)])


def test_capture_gives_the_right_pressure_and_survives_the_device(ros, jack, tmp_path):
    server, player = jack()
    listing = ros.spawn([sys.executable, "-m", "sfr_ros", "devices"])
    wrong = ros.start(
        "mic_array", write_rig(tmp_path, "wrong.yaml", source__type="device", source__device="nope")
    )
    assert (listing.ended(), wrong.ended()) == (0, 1)
    assert "array  (8 channels, 48000 Hz)" in listing.log
    assert "array  (8 channels, 48000 Hz)" in wrong.log

    output = ros.listen("pressure")
    nodes = ros.start_all(
        write_rig(tmp_path, source__type="device", source__device="arr", block_size=256)
    )
    wait(lambda: len(output) > 40)
    print(f"captured NMSE {error(output[-20:]):.1f} dB")
    assert error(output[-20:]) < -25

    recorder, gaps = nodes["mic_array"].children()[0], int(ros.status("mic_array")["gaps"])
    os.kill(recorder, signal.SIGSTOP)
    wait(lambda: time.monotonic() > output[-1].received + 0.3, "the card to overflow")
    os.kill(recorder, signal.SIGCONT)
    status = ros.status("mic_array", lambda s: int(s["gaps"]) > gaps)
    assert int(status["lost_samples"]) > 1000

    server.signal(signal.SIGSTOP)
    ros.status("mic_array", lambda s: "No audio" in s["message"] or "stalled" in s["message"])
    seen = len(output)
    server.signal(signal.SIGCONT)
    wait(lambda: len(output) > seen + 20, "capture after a stall")
    assert output[-1].end - output[seen - 1].end > 256 * (len(output) - seen) + 4000

    player.kill()
    server.signal(signal.SIGTERM)
    server.ended()
    ros.status("mic_array", lambda s: s["level"] == 2)
    seen = len(output)
    jack()
    wait(lambda: len(output) > seen + 30, "capture after the device returned")
    assert error(output[-20:]) < -25
    assert all(
        a.end <= b.first and a.stamp < b.stamp for a, b in zip(output, output[1:], strict=False)
    )
    assert nodes["mic_array"].process.poll() is None
