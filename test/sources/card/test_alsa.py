"""An ALSA plug device, over a file that stands in for a card with 6 channels at 48 kHz."""

import contextlib
import itertools
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import write_rig

from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.sources.card.sound_card import SoundCard
from sfr_ros.sources.conditioning import Conditioner
from sfr_ros.util.block import Block

#: PortAudio aborts if every device in the list can be opened, hence the first.
CONFIGURATION = """
pcm.absent {{ type hw; card 31 }}
pcm.array {{
  type plug
  slave {{
    pcm {{ type file; slave.pcm {{ type null }}; file "/dev/null"; infile "{}" }}
    rate 48000; channels 6; format S16_LE
  }}
}}
"""
DUPLEX = """
pcm.absent {{ type hw; card 31 }}
pcm.array {{
  type asym
  capture.pcm {{ type plug; slave {{ pcm {{ type null }}; rate 48000; channels 2 }} }}
  playback.pcm {{
    type plug
    slave {{
      pcm {{ type file; slave.pcm {{ type null }}; file "{}" }}
      rate 48000; channels 2; format S16_LE
    }}
  }}
}}
"""


def test_a_plug_device_is_opened_at_its_own_rate_with_the_rigs_channels(tmp_path, monkeypatch):
    if subprocess.run([sys.executable, "-c", "import sounddevice"], timeout=60).returncode:
        pytest.skip("needs the Python module sounddevice and its library")
    seconds = np.arange(48000 * 20)[:, None] / 48000
    tones = sum(np.sin(2 * np.pi * f * seconds) for f in (7500, 100 * np.arange(1, 7)))
    (8000 * tones).astype("<i2").tofile(tmp_path / "card.raw")
    (tmp_path / "alsa.conf").write_text(CONFIGURATION.format(tmp_path / "card.raw"))
    monkeypatch.setenv("ALSA_CONFIG_PATH", str(tmp_path / "alsa.conf"))
    monkeypatch.setenv("JACK_NO_START_SERVER", "1")
    settings = {"geometry__microphones": "circle(3, 0.03)", "channels": [1, 2, 3]}
    rig = read_rig(write_rig(tmp_path, source__device="array", block_size=800, **settings))
    with contextlib.closing(SoundCard(rig, time.time_ns)) as card:
        blocks = list(itertools.islice(card.blocks(), 12))
    assert (blocks[0].sample_rate, blocks[0].audio.shape[1]) == (48000, 4)
    audio = np.vstack([frame.audio for frame in Conditioner(rig).frames(blocks)])[800:8800]
    spectrum = np.abs(np.fft.rfft(audio, axis=0))
    assert spectrum.argmax(axis=0).tolist() == [200, 300, 400]
    assert spectrum[500].max() < 1e-3 * spectrum.max()


def test_the_output_after_an_odd_last_loudspeaker_is_silent(tmp_path, monkeypatch):
    if subprocess.run([sys.executable, "-c", "import sounddevice"], timeout=60).returncode:
        pytest.skip("needs the Python module sounddevice and its library")
    (tmp_path / "alsa.conf").write_text(DUPLEX.format(tmp_path / "played.raw"))
    monkeypatch.setenv("ALSA_CONFIG_PATH", str(tmp_path / "alsa.conf"))
    monkeypatch.setenv("JACK_NO_START_SERVER", "1")
    settings = {"geometry__microphones": "circle(2, 0.03)", "geometry__loudspeakers": np.eye(3)[:1]}
    rig = write_rig(tmp_path, source__device="array", sample_rate=48000, block_size=800, **settings)
    with contextlib.closing(SoundCard(read_rig(rig), time.time_ns)) as card:
        sounding = 0
        for block in itertools.islice(card.blocks(), 50_000):
            # This device runs as fast as it can, so one of these is in time.
            for ahead in 4 ** np.arange(6, 12):
                card.play(Block(np.full((800, 1), 0.5, "f4"), 48000, block.end + int(ahead)))
            if (sounding := sounding + block.split()[1].any()) > 50:
                break
    played = np.fromfile(tmp_path / "played.raw", "<i2")
    assert played[0::2].any()
    assert not played[1::2].any()
