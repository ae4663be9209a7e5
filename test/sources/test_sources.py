import struct

import numpy as np
import pytest
from helpers import RING, diffuse, nmse, noise, write_audio, write_rig
from hypothesis import given
from hypothesis import strategies as st

from sfr_ros import SfrError
from sfr_ros.formats.messages.audio_messages import Packet, PcmFormat, decode_pcm
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.quality.channels.watch import ChannelWatch
from sfr_ros.quality.channels.waveform import clipped_channels
from sfr_ros.sources.card.clock import SampleClock
from sfr_ros.sources.conditioning import channel_map
from sfr_ros.sources.recorded.packets import PacketStream
from sfr_ros.sources.simulated.loudspeakers import Playing
from sfr_ros.sources.simulated.simulation import Simulation
from sfr_ros.streaming.resampling import Resampler
from sfr_ros.util.block import Block


def tones(rate, samples, frequencies=(100, 517, 1000)):
    return np.sin(2 * np.pi * np.outer(np.arange(samples) / rate, frequencies) + 1)


def resampled(audio, rate, cuts=()):
    resampler, whole = Resampler(rate, 8000, 1000), Block(audio, rate, 0, 10**9)
    edges = [0, *cuts, len(audio)]
    parts = [resampler.process(whole.part(a, b)) for a, b in zip(edges, edges[1:], strict=False)]
    return parts + resampler.flush()


@given(st.sampled_from([16000, 44100, 48000, 4000]), st.lists(st.integers(1, 1999), max_size=6))
def test_resampling_is_aligned_however_the_input_is_cut(rate, cuts):
    blocks = resampled(tones(rate, 2000), rate, sorted(set(cuts)))
    audio = np.vstack([block.audio for block in blocks])
    assert len(audio) == np.ceil(2000 * 8000 / rate)
    assert nmse(audio[40:-40], tones(8000, len(audio))[40:-40]) < (-70 if rate > 8000 else -65)
    assert all(abs(b.stamp - 10**9 - b.first_sample * 125_000) <= 3 for b in blocks)


@pytest.mark.parametrize("rate", [16000, 44100, 48000])
def test_resampling_has_a_small_delay_and_no_aliases(rate):
    assert Resampler(rate, 8000).delay <= 2e-3
    audio = resampled(tones(rate, rate // 10, (4800, 5000, 7500)), rate)[0].audio
    assert np.abs(audio[20:]).max() < 2e-4


@pytest.mark.parametrize(
    ("source", "rate"), [(16000, 8000), (44100, 8000), (48000, 16000), (48000, 4000), (8000, 48000)]
)
def test_resampling_is_flat_up_to_four_tenths_of_the_rate(source, rate):
    hertz = np.linspace(0.01, 0.4, 14) * min(source, rate)
    resampler = Resampler(source, rate)
    audio = resampler.process(Block(tones(source, source // 4, hertz), source, 0)).audio
    assert resampler.delay <= 2e-3
    assert np.abs(audio - tones(rate, len(audio), hertz))[200:].max() < 0.01


def test_resampling_invents_nothing_across_a_gap():
    resampler, whole = Resampler(48000, 8000, 1000), Block(tones(48000, 4800), 48000, 0)
    resampler.process(whole.part(0, 1000))
    after = resampler.process(whole.part(2000))
    assert after.first_sample > 2000 / 6
    assert nmse(after.audio, tones(8000, 800)[after.first_sample : after.end]) < -70


@pytest.mark.parametrize("drift", [-100e-6, 100e-6])
def test_stamps_follow_the_count_and_do_not_drift(drift):
    samples = np.arange(0, 8000 * 1800, 256)
    true = samples / 8000 * (1 + drift) * 1e9
    seen = true + np.random.default_rng(0).exponential(2e6, len(true))
    clock = SampleClock(8000, int(seen[0]))
    stamps = np.array([clock.stamp(int(n), int(t)) for n, t in zip(samples, seen, strict=True)])
    assert np.abs(stamps - true)[500:].max() < 1e6
    assert np.abs(np.diff(stamps) - 32e6).max() <= 32_001


def counters(indices, lateness=None, jitter=0.01):
    stream, blocks = PacketStream(jitter), []
    for index in indices:
        stamp = 10**12 + round((index * 0.032 + (lateness or {}).get(index, 0)) * 1e9)
        blocks += stream.push(Packet(np.zeros((512, 1)), 16000, stamp))
    return [block.first_sample / 512 for block in blocks + stream.flush()]


def test_stamps_tell_loss_from_jitter():
    jitter = dict(enumerate(np.random.default_rng(0).uniform(-0.008, 0.008, 300)))
    kept = [i for i in range(300) if i not in (50, 120, 121, 122)]
    assert counters(kept, jitter) == kept
    stall = {20 + i: 0.3 - 0.031 * i for i in range(10)}
    assert counters(range(60), stall) == list(range(60))
    assert counters([*range(20), *range(20)]) == [*range(20), *range(20)]


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("S8", b"\xc0"),
        ("U8", b"\x40"),
        ("S16LE", b"\0\xc0"),
        ("U16BE", b"\x40\0"),
        ("S24LE", b"\0\0\xc0"),
        ("S24_32LE", b"\0\0\xc0\0"),
        ("S24_32BE", b"\xff\xc0\0\0"),
        ("U32LE", b"\0\0\0\x40"),
        ("F32BE", struct.pack(">f", -0.5)),
        ("F64LE", struct.pack("<d", -0.5)),
    ],
)
def test_pcm_formats(name, data):
    assert decode_pcm(memoryview(data * 2), PcmFormat(2, 8000, name)).tolist() == [[-0.5, -0.5]]


def test_a_channel_fails_and_returns_but_not_for_one_bad_block_or_silence():
    watch = ChannelWatch(kept_seconds=0)

    def hear(audio):
        for block in np.split(audio, len(audio) // 32):
            watch.add(block, 8000)
        return watch.verdict.failed

    glitch, broken = noise(6400), noise(6400)
    glitch[1590:1610, 1], broken[:, 2], broken[::32, 5] = np.nan, 0.3, np.inf
    assert hear(glitch) == ()
    assert hear(broken) == (2, 5)
    assert hear(np.zeros((6400, 8))) == (2, 5)
    assert hear(noise(6400)) == ()


def test_clipping_is_told_from_tones():
    audio = np.rint(tones(48000, 9600, (50, 1000, 100, 0)) * 3000) / 32768
    audio[:, 2] = np.clip(audio[:, 2], -0.07, 0.07)
    assert clipped_channels(audio) == [2]


@pytest.mark.parametrize("lags", [40, 129, 700])
@pytest.mark.parametrize("turn", [1, 12, 127, 300])
def test_loudspeakers_heard_in_turns_sound_as_one_convolution_even_after_a_jump(lags, turn):
    rng = np.random.default_rng(0)
    responses, drive = rng.standard_normal((lags, 3, 2)), rng.standard_normal((3000, 2))
    whole = np.array(
        [sum(map(np.convolve, drive.T, point.T)) for point in responses.swapaxes(0, 1)]
    ).T
    playing = Playing(responses)
    for first in [*range(0, 900, turn), *range(1777, 2500, turn)]:
        heard = playing.hear(first, turn, drive[: first + turn])
        assert np.abs(heard - whole[first : first + turn]).max() < 1e-9


@pytest.mark.parametrize("field", ["diffuse", "room"])
def test_the_simulation_has_its_level_and_can_be_heard_in_any_order(tmp_path, field):
    if field == "room":
        pytest.importorskip("rir_generator")
    simulation = Simulation(read_rig(write_rig(tmp_path, simulation__field=field)))
    heard = np.vstack([simulation.record(n, 100).audio for n in range(0, 16000, 100)])
    clean = simulation.listener(RING).hear(0, 16000)
    assert 20 * np.log10(clean.std() / 20e-6) == pytest.approx(74, abs=0.5)
    assert nmse(heard, clean) == pytest.approx(-20, abs=0.5)
    assert nmse(simulation.listener(RING[3:4]).hear(9001, 50), clean[9001:9051, 3:4]) < -100
    spectrum = np.abs(np.fft.rfft(clean[:, 0] * np.hanning(16000))) ** 2
    assert spectrum[2200:].sum() < 1e-6 * spectrum.sum()


def test_a_source_outside_the_room_is_refused(tmp_path):
    pytest.importorskip("rir_generator")
    rig = write_rig(tmp_path, simulation__field="room", simulation__source=[9.0, 1.0, 1.0])
    with pytest.raises(SfrError, match="source lies outside"):
        Simulation(read_rig(rig))


@pytest.mark.parametrize("loud", [[2], [2, 5]])
def test_the_channels_that_agree_are_trusted_over_the_loudest(loud):
    watch, audio = ChannelWatch(kept_seconds=0), diffuse()[0][:6400].copy()
    audio[:, loud] = 10 * noise(6400, len(loud))
    for block in np.split(audio, 200):
        watch.add(block, 8000)
    assert watch.verdict.failed == watch.verdict.noisy == tuple(loud)


@pytest.mark.parametrize(("jump", "lost"), [(0.5, False), (-0.5, False), (0.512, True)])
def test_introlabs_stamps_catch_up_with_no_gap(jump, lost):
    stream, blocks = PacketStream(0.002, 0.5), []
    for index in range(40):
        stamp = 10**12 + round((index * 0.032 + jump * (index >= 20)) * 1e9)
        arrival = 10**6 + (stamp if lost else 10**12 + round(index * 32e6))
        blocks += stream.push(Packet(np.zeros((512, 1)), 16000, stamp, arrival - stamp))
    assert (len(blocks), blocks[-1].end) == (40, 512 * (40 + 16 * lost))
    assert blocks[-1].stamp == pytest.approx(stamp, abs=1e6)


def test_the_hint_for_a_respeaker_gives_both_maps(tmp_path):
    rig = read_rig(write_rig(tmp_path, geometry__microphones="circle(4, 0.03)"))
    with pytest.raises(SfrError, match=r"\[1, 2, 3, 4\] .*XVF3000.*\[2, 3, 4, 5\] for an XVF3800"):
        channel_map(rig, 6)


@pytest.mark.parametrize("field", ["diffuse", "room"])
def test_the_simulation_plays_a_file_at_its_level_and_pitch(tmp_path, field):
    pytest.importorskip("rir_generator")
    write_audio(tmp_path / "in.wav", tones(16000, 16000, [2500]) + noise(16000, 1) / 9, 16000)
    rig = read_rig(write_rig(tmp_path, simulation__field=field, simulation__file="in.wav"))
    heard = Simulation(rig).listener(RING).hear(0, 8000)
    assert np.abs(np.fft.rfft(heard[:, 0])).argmax() == 2500
    assert field == "diffuse" or 20 * np.log10(heard.std() / 20e-6) == pytest.approx(74, abs=1)
