import numpy as np
import pytest
from bodies import EARS, HEADREST
from headrest import (
    SPEAKERS,
    Stage,
    attenuation,
    close_loop,
    fan,
    headrest_filter,
    noise_at,
    responses,
    worst_second,
)
from helpers import needs_data, noise
from real_sound import babble, speech

import sfr_ros
from sfr_ros.anc.runtime.latch import Mode
from sfr_ros.anc.tones.controller import ToneController
from sfr_ros.util.block import Block


@pytest.fixture(scope="module")
def fir():
    return headrest_filter()


def stage(fir, sound, source=20, start=0, gains=(1, 1)):
    return Stage(start, fir, responses("speakers") * gains, noise_at(source, sound))


def test_a_fan_gets_quieter_and_more_so_with_a_scene_and_a_drift_costs_little(fir):
    plain, learned, drifting = [], [], []
    for source in (20, 21, 22):
        heard = noise_at(source, fan(2, take=1))[0]
        scene = sfr_ros.learn_scene(heard, HEADREST, body="rigid_sphere(0.0875)")
        for scores, design, sound in (
            (plain, fir, fan(3)),
            (learned, headrest_filter(scene=scene), fan(3)),
            (drifting, fir, fan(3, drift=0.001)),
        ):
            scores.append(attenuation(*close_loop(stage(design, sound, source))[:2]))
    assert np.mean(plain) > 9
    assert np.mean(learned) > 14
    assert np.mean(drifting) > np.mean(plain) - 1


def test_a_fault_that_grows_loud_enough_for_the_guard_costs_no_quiet(fir):
    """From this place, some faults start too faint to see, and do harm only once they are plain."""
    assert attenuation(*close_loop(stage(fir, fan(3), source=65))[:2], 16_000) > 10


def test_it_is_back_within_a_second_of_a_move(fir):
    moved = headrest_filter(targets=EARS + (0.03, 0, 0))
    there = Stage(0, moved, responses("speakers", 0.03), noise_at(20, fan(4), 0.03))
    ears, before, _, controller = close_loop(stage(fir, fan(4)), there._replace(start=16000))
    assert attenuation(ears, before, 24000) > attenuation(*close_loop(there)[:2], 24000) - 1
    assert controller.latch.mode is Mode.WATCHING


@pytest.mark.parametrize(
    "sound", [lambda _: noise(32000, 1)[:, 0], babble, pytest.param(speech, marks=needs_data)]
)
def test_sound_that_is_no_steady_tone_is_left_alone(fir, sound):
    assert worst_second(*close_loop(stage(fir, sound(0)))[:2]) < 0.1


@pytest.mark.parametrize("start", [0, 16000], ids=["from the start", "while it runs"])
@pytest.mark.parametrize(
    ("gains", "named"),
    [((1, 0), "1 seems unplugged"), ((-1, 1), "0 seems inverted"), ((-1, -1), "inverted")],
)
def test_a_changed_loudspeaker_is_muted_and_named(fir, gains, named, start):
    broken = stage(fir, fan(6), start=start, gains=gains)
    ears, before, drive, controller = close_loop(*[stage(fir, fan(6))] * bool(start), broken)
    assert worst_second(ears, before) < 1
    assert named in controller.latch.fault
    assert not drive[-8000:].any()


def test_an_unplugged_loudspeaker_in_line_with_the_noise_is_found(fir):
    ears, before, _, controller = close_loop(stage(fir, fan(3), source=36, gains=(0, 1)))
    assert worst_second(ears, before) < 1
    assert "0 seems unplugged" in controller.latch.fault


def test_the_drive_fades_in_keeps_its_limit_and_repeats(fir):
    drive, again = (close_loop(stage(fir, fan(3)), limit=0.02)[2] for _ in range(2))
    start = np.flatnonzero(drive.any(axis=1))[0]
    assert 0.015 < np.abs(drive).max() <= 0.02
    assert np.abs(drive[start : start + 64]).max() < 0.004
    assert np.array_equal(drive, again)


@pytest.mark.parametrize("event", ["marked", "no frame", "off", "gap", "stop"])
def test_it_fades_to_silence(fir, event):
    controller, (heard, truth) = (
        ToneController(fir, 128, 0.5),
        noise_at(20, fan(3)),
    )
    frames, blocks = np.c_[heard, np.zeros((len(heard), 2))], []
    for n in range(0, 16640 if event != "stop" else 16000, 32):
        later = n >= 16000
        controller.allowed = not (later and event == "off")
        pressure = Block(
            truth[n : n + 32],
            8000,
            n,
            variance=np.full(2, 1 if later and event == "marked" else 0.1),
        )
        frame = (
            None
            if later and event == "no frame"
            else Block(frames[n : n + 32], 8000, n, loudspeakers=2)
        )
        blocks += (
            [] if event == "gap" and 16000 <= n < 16096 else controller.process(pressure, frame)
        )
    blocks += controller.stop()
    assert all(a.end == b.first_sample for a, b in zip(blocks, blocks[1:], strict=False))
    drive = np.abs(np.vstack([block.audio for block in blocks])).max(axis=1)
    assert drive[16000:16032].max() > 0.3 * drive[15000:16000].max()
    assert drive[16116:16128].max() < 0.15 * drive[15000:16000].max()
    assert not drive[16128:].any()


def test_after_a_gap_the_quiet_is_back_sooner_than_a_fade_in(fir):
    controller, (heard, truth) = ToneController(fir, 128, 0.5), noise_at(20, fan(3))
    frames, drive = np.c_[heard, np.zeros((len(heard), 2))], np.zeros((24128, 2))
    for n in [*range(0, 18000, 32), *range(18048, 24000, 32)]:
        frame = Block(frames[n : n + 32], 8000, n, loudspeakers=2)
        for block in controller.process(Block(truth[n : n + 32], 8000, n), frame):
            drive[block.first_sample : block.end] = block.audio
    assert drive[19700:20000].std() > 0.9 * drive[17000:18000].std()


def tones(*hertz, waver=0.0):
    time, rng = np.arange(48000) / 8000, np.random.default_rng(3)
    wander = waver * np.cumsum(np.convolve(rng.standard_normal(48000), np.ones(400) / 20, "same"))
    sound = sum(np.sin(2 * np.pi * (f * time + wander / 8000) + f) for f in hertz)
    return sound + 0.03 * rng.standard_normal(48000)


@pytest.mark.parametrize(
    ("sound", "reason", "share"),
    [
        (noise(48000, 1)[:, 0], "is broadband", 0),
        (tones(120, 122), "120 and 122 Hz are too close", 1),
        (tones(200, 212, 224), "too close", 1),
        (tones(300, waver=3), "waver", 0.9),
        (tones(1300), "1300 Hz, is outside the band", 0),
    ],
    ids=["noise", "two fans", "engine orders", "wavering", "above the band"],
)
def test_it_says_why_it_is_idle(fir, sound, reason, share):
    ears, before, _, controller = close_loop(stage(fir, sound))
    survey = controller.surveyor()()
    assert reason in controller.explain(survey)
    assert survey.tone_share == pytest.approx(share, abs=0.1)
    assert worst_second(ears, before) < 0.5
    assert not controller.latch.fault


@pytest.mark.parametrize("edge", [0, 1])
def test_a_tone_at_the_edge_of_the_band_is_cancelled(edge):
    fir = headrest_filter(band=(70, 500), spectrum="flat")
    ears, before, _, controller = close_loop(stage(fir, tones(fir.band[edge])[:32000]))
    assert attenuation(ears, before) > 6
    assert not controller.explain(controller.surveyor()())


def test_a_voice_or_a_bang_latches_nothing(fir):
    heard, truth = noise_at(20, fan(8))
    other = np.r_[np.zeros(8000), babble(0)[:24000]]
    other[28000:28400] += 30 * other.std() * noise(400, 1)[:, 0] / noise(400, 1).std()
    voice, at_ears = (np.pad(each, ((0, 32000), (0, 0))) for each in noise_at(23, other))
    both = Stage(0, fir, responses("speakers"), (heard + 2 * voice, truth + 2 * at_ears))
    ears, before, _, controller = close_loop(both)
    assert not controller.latch.fault
    assert attenuation(ears, before, 56000) > 9


def test_microphones_at_the_ears_are_believed():
    paths, (_, truth) = responses("speakers")[:, 8:], noise_at(60, fan(3))
    fir = sfr_ros.design(
        EARS, EARS, snr_db=60, loudspeakers=SPEAKERS, paths=paths, target_paths=paths
    )
    heard = truth + 0.01 * truth.std() * noise(*truth.shape)
    assert (
        attenuation(*close_loop(Stage(0, fir, np.hstack([paths, paths]), (heard, truth)))[:2]) > 16
    )
