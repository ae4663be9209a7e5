"""Amplifiers, loopbacks and inputs that are not what a linear, steady chain would be."""

import json

import numpy as np
import pytest
from bodies import EARS, HEADREST
from broadband import close_loop, design, headrest, quieter
from headrest import SPEAKERS
from helpers import nmse, noise, write_audio, write_rig
from scipy import signal

import sfr_ros
from sfr_ros.anc.paths.measurement import fit_paths
from sfr_ros.anc.paths.probe_recording import record_probe
from sfr_ros.estimator.convolution.stream import convolve, padded_alike
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.quality.hum import find_hum
from sfr_ros.sources.source import Source
from sfr_ros.util.block import Block

RIG = {"geometry__microphones": HEADREST, "geometry__targets": EARS, "geometry__body": "head"}
RIG |= {"geometry__loudspeakers": SPEAKERS, "upstream_channels": [8]}
LOOPED = RIG | {"paths": "paths.npz", "loudspeaker_channels": [9, 10]}
DRIVE = 0.03 * noise(32000, 2)
SWEEP = 0.1 * signal.chirp(np.arange(24000) / 8000, 40, 3, 3900, "logarithmic", phi=-90)
SWEEPS = np.kron(np.eye(2), np.pad(SWEEP, (0, 8000))[:, None])


def heard(drive):
    sound = convolve(headrest(3).paths[:400, :9], drive)
    return sound + 2e-4 * np.random.default_rng(1).standard_normal(sound.shape)


def asleep(drive, seconds=1.0):
    """The amplifier wakes this long after the first sound."""
    start = np.argmax(drive.any(axis=1)) + 8000 * seconds
    return drive * np.clip((np.arange(len(drive)) - start) / 160, 0, 1)[:, None]


def compressed(audio, threshold, slope, seconds):
    step = 1 / (8000 * seconds)
    level = np.sqrt(signal.lfilter([step], [1, step - 1], audio**2, axis=0))
    return audio / np.maximum(level / threshold, 1) ** slope


def with_agc(drive):
    return compressed(heard(drive), 0.003, 0.5, 0.1)


def with_limiter(drive):
    return heard(compressed(drive, 0.015, 1, 0.05))


def machine(seconds=6, seed=0):
    band = signal.butter(4, [70, 1000], "band", fs=8000, output="sos")
    return signal.sosfilt(band, np.random.default_rng(seed).standard_normal(8000 * seconds))


def buzz(count, mains):
    phases = 2 * np.pi * (mains + 0.02) * np.arange(count) / 8000
    sizes = {1: 1, 2: 0.7, 3: 0.7, 5: 0.4, 7: 0.2}
    return sum(size * np.sin(harmonic * (phases + 1)) for harmonic, size in sizes.items())


class Chain(Source):
    """A live source whose microphones hear what ``chain`` makes of all that was played."""

    live = True

    def __init__(self, rig, chain):
        super().__init__(rig)
        self._chain, self._drive = chain, np.zeros((96000, 2), np.float32)

    def play(self, drive):
        self._drive[drive.first_sample : drive.end] = drive.audio

    def blocks(self):
        for end in range(2000, len(self._drive), 2000):
            audio = np.c_[self._chain(self._drive[:end]), self._drive[:end]]
            yield Block(audio[-2000:], 8000, end - 2000, loudspeakers=2)


def probed(tmp_path, chain):
    rig = read_rig(write_rig(tmp_path, **RIG, block_size=500))
    sound, drive = record_probe(Chain(rig, chain), 2, 0.03).frames.split()
    return fit_paths(drive, sound, 8000)


def error_db(found):
    return nmse(*padded_alike(found.responses[:, :8], headrest(3).paths[:400, :8]))


def test_our_own_probe_wakes_the_amplifier_first(tmp_path):
    found = probed(tmp_path, lambda drive: heard(asleep(drive, 1.5)))
    assert (found.cautions, found.refusal) == ([], "")
    assert error_db(found) < -35


@pytest.mark.parametrize("chain", [with_agc, with_limiter])
def test_our_own_probe_shows_a_gain_that_depends_on_the_level(tmp_path, chain):
    assert any("gain depends on the level" in text for text in probed(tmp_path, chain).cautions)


def test_an_agc_shows_in_a_sweep_too():
    assert "gain depends on the level" in fit_paths(SWEEPS, with_agc(SWEEPS), 8000).cautions[0]
    assert fit_paths(SWEEPS, heard(SWEEPS), 8000).cautions == []


def test_a_start_that_was_not_heard_is_left_out_unless_it_alone_had_the_bass():
    found = fit_paths(DRIVE, heard(asleep(DRIVE)), 8000)
    assert len(found.cautions) == 1
    assert "first 1.1 s of loudspeaker 0 and 1 was not heard" in found.cautions[0]
    assert error_db(found) < -35
    assert "loudspeaker 0 was not heard" in fit_paths(SWEEPS, heard(asleep(SWEEPS)), 8000).refusal


def commands(sfr, folder, sensors, drive=DRIVE, rate=8000):
    """Run sfr paths and sfr controller, and return all that each has said."""
    rig = write_rig(folder, **LOOPED)
    take = write_audio(folder / "take.wav", np.c_[heard(DRIVE), drive])
    recording = write_audio(folder / "noise.wav", np.pad(sensors, ((0, 0), (0, 2))), rate)
    runs = (
        sfr("paths", rig, take, "-o", folder / "paths.npz"),
        sfr("controller", rig, recording, "-o", folder / "controller.npz"),
    )
    assert [run[0] for run in runs] == [0, 0]
    return ["".join(run[1:]) for run in runs]


def test_a_loopback_by_cable_is_named_in_the_paths_the_design_and_the_export(sfr, tmp_path):
    late = np.pad(DRIVE, ((16, 0), (0, 0)))[:-16]
    said = commands(sfr, tmp_path, headrest(3).play(machine(3))[:, :9], late)
    said.append(sfr("export", tmp_path / "controller.npz", "--format", "c", "-o", tmp_path)[2])
    said.append((tmp_path / "sfr_filter.h").read_text())
    assert all("lack the card's round trip" in text for text in said)


def test_a_clipped_upstream_sensor_is_named_and_no_second_source_is_blamed(sfr, tmp_path):
    sensors = signal.resample_poly(headrest(3).play(machine(3))[:, :9], 16, 5)
    rail = np.quantile(np.abs(sensors[:, 8]), 0.7)
    sensors[:, 8] = sensors[:, 8].clip(-rail, rail)
    said = commands(sfr, tmp_path, sensors, rate=25600)[1]
    assert said.count("Upstream sensor 0 clips") == 1
    assert "Coherence" not in said
    judged = sfr("evaluate", tmp_path / "rig.yaml", tmp_path / "noise.wav")[1]
    assert "Upstream sensor 0 clips" in judged


def problems(sfr, folder, audio, **settings):
    rig = write_rig(folder, geometry__microphones=HEADREST, geometry__body="head", **settings)
    return json.loads(sfr("evaluate", rig, write_audio(folder / "a.wav", audio), "--json")[1])[
        "problems"
    ]


def test_evaluate_judges_upstream_sensors_and_hum(sfr, tmp_path):
    sensors = headrest(3).play(machine(3))[:, :9]
    pulses = (np.arange(len(sensors)) % 80 < 8) - 0.1
    others = np.c_[sensors, 0 * pulses, machine(3, seed=5), pulses]
    found = problems(sfr, tmp_path, others, upstream_channels=[8, 9, 10, 11])
    assert [text.partition(".")[0] for text in found[:2]] == [
        "Upstream sensor 1 is silent",
        "Upstream sensor 2 is unrelated to what the microphones hear",
    ]
    assert "clips" not in "".join(found)
    assert problems(sfr, tmp_path, sensors, upstream_channels=[8]) == []
    humming = sensors[:, :8] + 0.02 * buzz(len(sensors), 60)[:, None]
    assert "mains hum of 60 Hz" in problems(sfr, tmp_path, humming)[0]


@pytest.mark.parametrize("own_noise_db", [-60, -30])
def test_one_signal_on_every_channel_is_named_under_noise_of_their_own(sfr, tmp_path, own_noise_db):
    own = 10 ** (own_noise_db / 20) * np.linspace(0.5, 1, 8) * noise(24000, 8)
    audio = 0.05 * (machine(3, seed=9)[:, None] + own)
    assert "Every channel is the same signal" in problems(sfr, tmp_path, audio)[0]


def test_hum_by_wire_is_named_and_not_played():
    setup = headrest(3)
    audio = setup.play(machine(8))
    gains = np.r_[np.linspace(0.8, 1.2, 9), 0, 0]
    learned, audio = np.split(audio + 0.025 * np.outer(buzz(len(audio), 50), gains), [48000])
    with pytest.warns(UserWarning, match="mains hum of 50 Hz"):
        controller = design(setup, learned)
    ears = close_loop(controller, setup, audio)[0]
    assert quieter(ears[6000:], audio[6000:, 9:]) > 12
    assert quieter(ears[6000:], audio[6000:, 9:], (95, 105)) > 6


@pytest.mark.filterwarnings("error")
def test_a_transformers_real_hum_is_cancelled():
    setup = headrest(3)
    learned, audio = np.split(setup.play(buzz(56000, 100) + 0.3 * machine(7)), [40000])
    ears = close_loop(design(setup, learned), setup, audio)[0]
    # The design turns tones down a little, against a delay that the guard would miss.
    assert quieter(ears[6000:], audio[6000:, 9:], (95, 105)) > 12


@pytest.mark.parametrize("upstream", [0, 1])
def test_real_hum_from_anywhere_is_not_taken_for_a_wires(upstream):
    for seed in range(4):
        setup = headrest(seed, 1, 2)
        for mains in (50, 100, 120):
            audio = setup.play(machine(4), buzz(32000, mains))[:, : 8 + upstream]
            assert find_hum(audio, HEADREST, 8000, 343) is None


def test_the_api_warns_of_a_gain_that_depends_on_the_level():
    with pytest.warns(UserWarning, match="gain depends on the level"):
        sfr_ros.measure_paths(DRIVE, with_limiter(DRIVE), 8000)
