import os
import tracemalloc

import numpy as np
import pytest
import reference
import soundfile
from audio_drivers import KINDS, quantised, write_bag
from helpers import (
    DATA,
    RING,
    TARGETS,
    diffuse,
    needs_data,
    nmse,
    read_audio,
    write_audio,
    write_rig,
)

import sfr_ros
from sfr_ros.formats.messages.bags import Bag, write_clouds
from sfr_ros.formats.messages.clouds import CloudDecoder, CloudEncoder
from sfr_ros.util.block import Block

AUDIO = quantised(diffuse()[0][:8000]) / 32768
EXPECTED = reference.convolve(sfr_ros.design(RING, TARGETS).taps, AUDIO)


def cloud_bag(path, firsts, audio=AUDIO):
    pytest.importorskip("rosbags")
    blocks = [Block(audio[n : n + 100], 8000, n, 10**9 + n * 125_000, "a", RING) for n in firsts]
    write_clouds(path, "/mic_frames", enumerate(map(CloudEncoder().encode, blocks)))
    return path


@pytest.mark.parametrize(
    ("kind", "subtype"),
    [
        *(("WAV", s) for s in ("PCM_16", "PCM_24", "PCM_32", "FLOAT")),
        ("WAVEX", "PCM_24"),
        ("RF64", "FLOAT"),
        ("FLAC", "PCM_24"),
    ],
)
def test_audio_formats(reconstruct, tmp_path, kind, subtype):
    path = write_audio(tmp_path / "in.audio", AUDIO, subtype=subtype, format=kind)
    assert nmse(reconstruct(path), EXPECTED) < -80
    assert pytest.importorskip("soundfile").info(tmp_path / "out.wav").subtype == "FLOAT"


def test_mono_files_in_natural_order(reconstruct, tmp_path):
    (tmp_path / "take").mkdir()
    files = [write_audio(tmp_path / "take" / f"mic{m + 5}.wav", AUDIO[:, m]) for m in range(8)]
    for inputs in (files, [tmp_path / "take"], [tmp_path / "take" / "mic*.wav"]):
        assert nmse(reconstruct(*inputs), EXPECTED) < -80


def test_channel_map_sensitivity_and_gains(reconstruct, tmp_path):
    gains = np.array([1, -1, 2, 1, 1, 0.5, 1, 1.0])
    path = write_audio(tmp_path / "in.wav", np.c_[np.ones(8000), (AUDIO / gains / 4)[:, ::-1]])
    found = reconstruct(path, channels=list(range(8, 0, -1)), sensitivity=4, gains=gains)
    assert nmse(found, EXPECTED) < -80


@pytest.mark.parametrize("rate", [16000, 44100, 48000])
def test_other_rates_come_out_aligned(reconstruct, tmp_path, rate):
    clean = np.fft.rfft(AUDIO, axis=0)[:1001]
    path = write_audio(tmp_path / "in.wav", np.fft.irfft(clean, rate, axis=0) * rate / 8000, rate)
    expected = sfr_ros.design(RING, TARGETS).stream().process(np.fft.irfft(clean, 8000, axis=0))
    found = reconstruct(path)
    assert len(found) == 8000
    assert nmse(found[50:-50], expected[50:-50]) < -70


@pytest.mark.parametrize("horizon", [2, -6])
def test_a_horizon_comes_out_aligned(reconstruct, tmp_path, horizon):
    found = reconstruct(write_audio(tmp_path / "in.wav", AUDIO), horizon=horizon)
    assert len(found) == 8000
    assert nmse(found[50:-50], diffuse()[1][50:7950]) < -9


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_bag_of_each_driver_equals_the_wav(reconstruct, tmp_path, kind, storage):
    assert (
        nmse(reconstruct(write_bag(tmp_path / "bag", kind, AUDIO, 8000, storage)), EXPECTED) < -80
    )


@pytest.mark.parametrize("name", ["bag", "bag.mcap", "bag.db3"])
def test_pressure_clouds_in_and_out(sfr, tmp_path, name):
    source = cloud_bag(tmp_path / name, range(0, 8000, 100))
    assert sfr("reconstruct", write_rig(tmp_path), source, "-o", tmp_path / f"out_{name}")[0] == 0
    blocks = [
        CloudDecoder().decode(raw) for _, raw in Bag(tmp_path / f"out_{name}").messages("/pressure")
    ]
    assert nmse(np.vstack([block.audio for block in blocks]), EXPECTED) < -80
    assert all(block.stamp == 10**9 + block.first_sample * 125_000 for block in blocks)


def test_recorded_frames_are_calibrated_again_only_on_request(sfr, reconstruct, tmp_path):
    error = np.array([1, 1.3, 1, 1 / 1.3, 1, -1, 1, 1])
    bag = cloud_bag(tmp_path / "bag", range(0, 8000, 100), AUDIO * error)
    # The frames count as having the rig's gains in them, so those are part of the new ones.
    for recalibrate, earlier in ((False, 2), (True, 1)):
        rig = write_rig(tmp_path, gains=2.0, source__recalibrate=recalibrate)
        assert sfr("calibrate", rig, bag, "-o", tmp_path / "gains.txt")[0] == 0
        assert np.loadtxt(tmp_path / "gains.txt") * error == pytest.approx(earlier, rel=0.03)
    assert nmse(reconstruct(bag, gains="gains.txt"), EXPECTED) > -15
    assert "Set source.recalibrate" in reconstruct.warnings
    assert nmse(reconstruct(bag, gains="gains.txt", source__recalibrate=True), EXPECTED) < -30


def test_gaps_keep_the_output_aligned_and_are_reported(reconstruct, tmp_path):
    found = reconstruct(write_bag(tmp_path / "bag", "AudioFrame", AUDIO, 8000, skip=(10, 11)))
    assert "gaps: 1" in reconstruct.warnings
    assert not found[1600:1920].any()
    assert nmse(found[1930:], EXPECTED[1930:]) < -80


def test_a_bag_with_no_audio_info_takes_the_format_from_the_rig(reconstruct, refusal, tmp_path):
    bag = write_bag(tmp_path / "bag", "AudioDataStamped", AUDIO, 8000, coding=None)
    assert "Set source.rate" in refusal(bag)
    assert nmse(reconstruct(bag, source__rate=8000, source__channel_count=8), EXPECTED) < -80


def test_unusable_bags_are_explained(reconstruct, refusal, tmp_path):
    assert "format:=wave" in refusal(
        write_bag(tmp_path / "a", "AudioData", AUDIO, 8000, coding="mp3")
    )
    two = write_bag(tmp_path / "b", "AudioFrame", AUDIO, 8000, topics=("/left", "/right"))
    assert "Choose one of /left, /right with --topic" in refusal(two)
    (tmp_path / "cut.mcap").write_bytes(next(two.glob("*.mcap")).read_bytes()[:500])
    assert "Cannot read the bag" in refusal(tmp_path / "cut.mcap")
    assert nmse(reconstruct(two, "--topic", "right"), EXPECTED) < -80


def test_unusable_audio_is_explained(refusal, tmp_path):
    six = write_audio(tmp_path / "six.wav", AUDIO[:, :6])
    assert "[1, 2, 3, 4] for a ReSpeaker" in refusal(six, geometry__microphones="circle(4, 0.03)")
    assert "6 channels, but the rig has 8" in refusal(six)
    assert "no audio file or bag" in refusal(tmp_path / "absent.wav")
    (tmp_path / "text.wav").write_text("hello")
    assert "Use WAV or FLAC" in refusal(tmp_path / "text.wav")
    mono = [write_audio(tmp_path / f"m{n}.wav", AUDIO[:n, 0]) for n in (100, 200)]
    assert "one rate and length" in refusal(*mono)


def test_an_output_never_overwrites_an_input(refusal, sfr, tmp_path):
    path = write_audio(tmp_path / "in.wav", AUDIO)
    (tmp_path / "soft.wav").symlink_to(path)
    os.link(path, tmp_path / "hard.wav")
    for name in ("in.wav", "soft.wav", "hard.wav"):
        assert "would overwrite" in refusal(path, output=name)
    rig = write_rig(tmp_path)
    for command in (["design", rig], ["calibrate", rig, path], ["learn", rig, path]):
        assert "would overwrite" in sfr(*command, "-o", rig)[2]
    assert np.array_equal(read_audio(path), AUDIO)


def test_non_finite_input_gives_finite_output_and_a_warning(reconstruct, tmp_path):
    audio = AUDIO.copy()
    audio[100, 3] = np.nan
    found = reconstruct(write_audio(tmp_path / "in.wav", audio))
    assert "channel 3" in reconstruct.warnings
    assert np.isfinite(found).all()
    assert nmse(found[110:], EXPECTED[110:]) < -80


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wav", "bag"])
def test_memory_stays_flat_with_length(sfr, tmp_path, kind):
    peaks = []
    for seconds in (1, 20, 80):
        audio, path = np.tile(AUDIO, (seconds, 1)), tmp_path / f"in{seconds}"
        if kind == "wav":
            write_audio(path, audio, format="WAV")
        else:
            write_bag(path, "AudioFrame", audio, 8000)
        tracemalloc.start()
        assert sfr("reconstruct", write_rig(tmp_path), path, "-o", tmp_path / "out.wav")[0] == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The extra minute is 15 MB as float32.
    assert peaks[2] - peaks[1] < 2e6


def test_design_prints_saves_and_draws(sfr, reconstruct, tmp_path):
    pytest.importorskip("matplotlib")
    status, out, _ = sfr(
        "design", write_rig(tmp_path), "-o", tmp_path / "f.npz", "--plot", tmp_path / "f.png"
    )
    assert status == 0
    error = 10 * np.log10(sfr_ros.load(tmp_path / "f.npz").variance.mean())
    assert f"The model's error, on the sound that it assumes, is {error:.1f} dB" in out
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    found = reconstruct(write_audio(tmp_path / "in.wav", AUDIO), filter_file="f.npz", window=1)
    assert nmse(found, EXPECTED) < -80


@needs_data
@pytest.mark.parametrize(("window", "score"), [(1, -17.9), (10, -18.8), (20, -18.9)])
def test_the_measured_room(reconstruct, window, score):
    room = DATA / "line_room"
    geometry = {
        "geometry__microphones": room / "mics.csv",
        "geometry__targets": room / "targets.csv",
    }
    found = reconstruct(room / "mics.wav", window=window, spectrum="flat", **geometry)
    assert nmse(found[200:-200], read_audio(room / "truth.wav")[200:-200]) == pytest.approx(
        score, abs=0.2
    )


def test_full_scale_writes_16_bit_pcm_and_says_when_it_clips(sfr, tmp_path):
    rig, take = write_rig(tmp_path), write_audio(tmp_path / "a.wav", diffuse()[0][:4000])
    floats, pcm = tmp_path / "floats.wav", tmp_path / "pcm.wav"
    sfr("reconstruct", rig, take, "-o", floats)
    peak = float(np.abs(read_audio(floats)).max())
    assert sfr("reconstruct", rig, take, "-o", pcm, "--full-scale", 2 * peak)[::2] == (0, "")
    assert soundfile.info(pcm).subtype == "PCM_16"
    assert np.abs(2 * peak * read_audio(pcm) - read_audio(floats)).max() < 2 * peak / 2**15
    said = sfr("reconstruct", rig, take, "-o", pcm, "--full-scale", peak / 2)[2]
    assert f"clipped. The peak is {peak:.3g} Pa" in said
    assert np.array_equal(read_audio(pcm) > 0.99, read_audio(floats) > 0.99 * peak / 2)
    assert "for a .wav" in sfr("reconstruct", rig, take, "-o", tmp_path / "b", "--full-scale", 1)[2]
