import json

import numpy as np
import pytest
from bodies import EARS, HEADREST
from exported import run_fconvolver, run_header
from headrest import (
    SPEAKERS,
    fan,
    headrest_filter,
    measured_paths,
    noise_at,
    path_error,
    responses,
    surveyed,
)
from helpers import nmse, noise, read_audio, write_audio, write_rig

import sfr_ros
from sfr_ros.estimator.convolution.stream import convolve
from sfr_ros.formats.messages.bags import write_clouds
from sfr_ros.formats.messages.clouds import CloudEncoder
from sfr_ros.quality.channels.watch import ChannelWatch
from sfr_ros.streaming.live import LiveFilter
from sfr_ros.util.block import Block

PROBE = noise(24000, 2, seed=3) / 20
DRIVE = np.c_[fan(2, take=5), fan(2, take=6)].astype("f4") / 5
RIG = {"geometry__microphones": HEADREST, "geometry__targets": EARS, "geometry__body": "head"}
RIG |= {"geometry__loudspeakers": SPEAKERS, "window": 20, "paths": "paths.npz"}


def playing():
    """The microphones and the ears, where the loudspeakers are far louder than the noise."""
    heard, truth = noise_at(20, fan(2))
    added = convolve(responses("speakers"), DRIVE)
    return (heard + added[:, :8]).astype("f4"), truth + added[:, 8:]


def test_paths_are_measured_through_a_long_latency():
    true = np.pad(responses("speakers")[:, :8], ((700, 0), (0, 0), (0, 0)))
    found = sfr_ros.measure_paths(PROBE[2000:], convolve(true, PROBE)[2000:])
    assert path_error(found, true) < -40


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda u: u * (1, 0), "1 is silent"),
        (lambda u: u.clip((-0.06, -1), (0.06, 1)), "0 is clipping"),
    ],
)
def test_a_silent_or_clipping_loudspeaker_is_named(damage, message):
    heard = convolve(responses("speakers")[:, :8], damage(PROBE)) + 0.003 * noise(24000)
    with pytest.warns(UserWarning, match=f"Loudspeaker {message}") as caught:
        sfr_ros.measure_paths(PROBE, heard)
    assert len(caught) == 1


@pytest.mark.parametrize("seed", range(10, 14))
def test_secondary_paths_from_positions_that_are_1_cm_off(seed):
    assert (
        path_error(headrest_filter(**surveyed(seed)).secondary_paths, responses("speakers")[:, 8:])
        < -17
    )


@pytest.mark.parametrize("horizon", [0, 2, -5])
def test_the_pressure_is_right_while_the_loudspeakers_play(tmp_path, horizon):
    headrest_filter(horizon=horizon).save(tmp_path / "f.npz")
    fir, (heard, truth) = sfr_ros.load(tmp_path / "f.npz"), playing()
    output = fir.stream().process(heard, DRIVE)
    assert fir.taps.shape == (20, 2, 8)
    assert nmse(output[500:-50], np.roll(truth, -horizon, axis=0)[500:-50]) < -22
    live, frames = LiveFilter(), np.c_[heard, DRIVE]
    live.swap(fir)
    blocks = [
        live.process(Block(frames[n : n + 32], 8000, n, loudspeakers=2)) for n in range(0, 3200, 32)
    ]
    assert nmse(np.vstack([block.audio for block in blocks]), output[:3200]) < -80
    assert nmse(live.noise, noise_at(20, fan(2))[0][3168:3200]) < -20


def test_what_cannot_work_is_refused():
    for call, message in (
        (lambda: headrest_filter(paths=None), "both"),
        (lambda: headrest_filter(paths=measured_paths()[:, :7]), "8 microphones"),
        (lambda: headrest_filter(horizon=40), "Lower horizon"),
        (lambda: headrest_filter().stream().process(noise(9)), "needs the drive"),
        (lambda: sfr_ros.measure_paths(PROBE[:, [0, 0]], noise(24000)), "same signal"),
    ):
        with pytest.raises(sfr_ros.SfrError, match=message):
            call()


def test_a_dead_microphone_is_found_under_the_loudspeakers():
    watch, heard = ChannelWatch(kept_seconds=1), playing()[0] * (np.arange(8) != 3)
    alone = heard - convolve(measured_paths(), DRIVE)
    for n in range(0, 8000, 100):
        watch.add(heard[n : n + 100], 8000, alone[n : n + 100])
    assert watch.verdict.failed == (3,)


def test_the_commands_carry_the_loudspeakers(sfr, tmp_path):
    pytest.importorskip("rosbags")
    rig, heard = write_rig(tmp_path, loudspeaker_channels=[0, 1], **RIG), playing()[0]
    probe = write_audio(
        tmp_path / "probe.wav", np.c_[PROBE, convolve(responses("speakers")[:, :8], PROBE)]
    )
    status, out, warnings = sfr("paths", rig, probe, "-o", tmp_path / "paths.npz")
    assert (status, "Fit: -" in out, warnings) == (0, True, "")
    expected = headrest_filter(paths=tmp_path / "paths.npz").stream().process(heard, DRIVE)
    frame = Block(
        np.c_[heard, DRIVE], 8000, 0, 1, "a", np.vstack([HEADREST, SPEAKERS]), loudspeakers=2
    )
    write_clouds(tmp_path / "bag", "/mic_frames", [(1, CloudEncoder().encode(frame))])
    for source in (write_audio(tmp_path / "in.wav", np.c_[DRIVE, heard]), tmp_path / "bag"):
        assert sfr("reconstruct", rig, source, "-o", tmp_path / "out.wav")[::2] == (0, "")
        assert nmse(read_audio(tmp_path / "out.wav"), expected) < -80
    report = json.loads(sfr("evaluate", rig, tmp_path / "in.wav", "--json")[1])
    alone = headrest_filter().expected_error(noise_at(20, fan(2))[0])
    assert report["expected_error_db"] == pytest.approx(10 * np.log10(alone.mean()), abs=1)
    for form, run in (("c", lambda *a: run_header(*a)[0]), ("jconvolver", run_fconvolver)):
        assert sfr("export", rig, "--format", form, "-o", tmp_path / form)[0] == 0
        assert nmse(run(tmp_path / form, np.c_[heard, DRIVE] / 20), expected / 20) < -80
        exported = read_audio(tmp_path / form / "sfr_secondary_1.wav")
        assert path_error(exported, responses("speakers")[:, 9]) < -20
