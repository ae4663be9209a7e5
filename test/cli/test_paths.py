"""``sfr paths`` on what people bring."""

import itertools
import json

import numpy as np
import pytest
import scipy.io
from bodies import EARS, HEADREST
from headrest import SPEAKERS, headrest_filter, path_error
from healthy_rigs import warnings_of_a_healthy_rig
from helpers import nmse, noise, write_audio, write_rig
from scipy.signal import resample_poly
from takes import MLS, NOISE, SWEEP, hear, late, true_paths

import sfr_ros
from sfr_ros.anc.paths.probe_recording import record_probe
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.formats.stored.paths_file import read_paths
from sfr_ros.sources.simulated.simulated_source import SimulatedSource
from sfr_ros.streaming.live import LiveFilter
from sfr_ros.util.block import Block

RIG = {
    "geometry__microphones": HEADREST,
    "geometry__targets": EARS,
    "geometry__loudspeakers": SPEAKERS,
}
RIG |= {"channels": list(range(8))}
TRUE = true_paths()[:, :8]
HEARD = hear(NOISE, TRUE)


@pytest.fixture
def paths(sfr, tmp_path):
    """Run the command. Arrays become WAV files. Returns (status, out, warnings, paths)."""
    names = (tmp_path / f"take{n}.wav" for n in itertools.count())

    def run(*arguments, rate=8000, **settings):
        looped = (
            {} if any(isinstance(a, str) for a in arguments) else {"loudspeaker_channels": [8, 9]}
        )
        rig = write_rig(tmp_path, **RIG | looped | settings)
        files = [
            write_audio(next(names), a, rate) if isinstance(a, np.ndarray) else a for a in arguments
        ]
        result = sfr("paths", rig, *files, "-o", tmp_path / "paths.npz")
        return *result, None if result[0] else read_paths(tmp_path / "paths.npz")

    return run


def aligned(responses):
    """Shifted so that its peak is where that of TRUE is."""
    peak, wanted = (np.sum(each**2, axis=(1, 2)).argmax() for each in (responses, TRUE))
    return np.pad(responses, ((wanted, 0), (0, 0), (0, 0)))[peak:]


def difference(one, other):
    a, b = (np.fft.rfft(each, 8000, axis=0)[100:901] for each in (one, other))
    return 10 * np.log10(np.sum(np.abs(a - b) ** 2) / np.sum(np.abs(b) ** 2) + 1e-30)


def test_every_way_of_measuring_gives_the_same_paths_and_no_warning(paths, tmp_path):
    in_turn = np.pad(np.kron(np.eye(2), SWEEP[:, None]), ((80_000, 0), (0, 0)))
    mls = np.c_[MLS, np.roll(MLS, 16000)]
    # The recorder was started at another moment for each loudspeaker.
    takes = [
        hear(np.pad(SWEEP, (wait, 900))[:, None], TRUE[:, :, [n]])
        for n, wait in enumerate((30_000, 777))
    ]
    fast = [
        write_audio(
            tmp_path / f"ir{n}.wav", resample_poly(TRUE[:, :, n], 441, 80) * 80 / 441, 44100
        )
        for n in (0, 1)
    ]
    results = [paths(np.c_[hear(drive, TRUE), drive]) for drive in (NOISE, in_turn, mls)]
    results += [
        paths(*takes, "--stimulus", SWEEP),
        paths(HEARD, "--stimulus", NOISE),
        paths("--responses", *fast),
    ]
    assert [(status, warnings) for status, _, warnings, _ in results] == [(0, "")] * 6
    assert ["cannot show the card's round trip" in out for _, out, _, _ in results] == [
        False
    ] * 3 + [True] * 3
    found = [TRUE, *(aligned(result[3].responses) for result in results)]
    worst = max(difference(*pair) for pair in itertools.combinations(found, 2))
    print(f"The ways differ by {worst:.1f} dB at worst")
    assert worst < -25


@pytest.mark.parametrize("form", ["npy", "txt", "mat", "csv"])
def test_responses_are_read_in_each_form(paths, tmp_path, form):
    files = [tmp_path / f"r{n}.{form}" for n in (0, 1)]
    for file, own in zip(files, TRUE.transpose(2, 0, 1), strict=True):
        if form == "mat":
            scipy.io.savemat(file, {"take": {"h": own.T, "Fs": 8000}})
        elif form == "npy":
            np.save(file, own)
        else:
            np.savetxt(file, own, delimiter="," if form == "csv" else " ")
    assert difference(paths("--responses", *files, sensitivity=2.0)[3].responses, 2 * TRUE) < -80
    assert "one file for each" in paths("--responses", files[0])[2]


def test_a_column_of_times_is_not_taken_for_a_microphone(paths, tmp_path):
    files = [tmp_path / f"{speaker}.txt" for speaker in range(2)]
    for speaker, file in enumerate(files):
        np.savetxt(file, np.c_[np.arange(512) / 8000, TRUE[:, :, speaker]])
    assert difference(paths("--responses", *files)[3].responses, TRUE) < -80


@pytest.mark.parametrize(
    ("heard", "drive", "message"),
    [
        (HEARD, NOISE[:, ::-1], "in this order, which fits: [1, 0]"),
        (hear(NOISE @ [[0.6, 0.4], [0.4, 0.6]], TRUE), NOISE, "drive 0 reaches loudspeaker 1 too"),
        (HEARD * (np.arange(8) != 5), NOISE, "Microphone 5 (source channel 5) is dead"),
    ],
    ids=["swapped", "mixed", "dead"],
)
def test_crossed_cables_and_a_dead_microphone_are_named(paths, heard, drive, message):
    assert message in paths(np.c_[heard, drive])[2]


@pytest.mark.parametrize(
    ("heard", "drive", "message"),
    [
        (HEARD, late(NOISE, 80), "8 ms before its drive"),
        (resample_poly(HEARD, 5001, 5000)[:24000], NOISE, "two clocks, 200 ppm"),
        (resample_poly(HEARD, 49999, 50000)[:23999], NOISE[:23999], "two clocks, 20 ppm"),
        (noise(24000, seed=5) / 10, NOISE, "explains nothing"),
    ],
    ids=["late loopback", "200 ppm", "20 ppm", "unrelated"],
)
def test_useless_paths_are_refused_and_the_earlier_file_is_kept(
    paths, tmp_path, heard, drive, message
):
    (tmp_path / "paths.npz").write_text("earlier")
    status, _, said, _ = paths(np.c_[heard, drive])
    assert (status, said.count("\n"), (tmp_path / "paths.npz").read_text()) == (1, 1, "earlier")
    assert message in said


@pytest.mark.parametrize(("rate", "seconds"), [(8000, 0.3), (8000, 1), (48000, 0.09)])
def test_a_long_round_trip_is_measured_stored_and_run(paths, tmp_path, rate, seconds):
    true, delay = resample_poly(TRUE, rate // 8000, 1) * 8000 / rate, round(seconds * rate)
    drive = noise(round((1.5 + seconds) * rate), 2) / 10
    heard = late(hear(drive, true), delay)
    _, out, warnings, found = paths(np.c_[heard, drive], rate=rate, sample_rate=rate)
    assert (warnings, f"after {1e3 * seconds + 2:.0f}." in out) == ("", True)
    assert json.loads(np.load(tmp_path / "paths.npz")["header"].tobytes())["version"] == 2
    sfr_ros.design(HEADREST, EARS, rate, loudspeakers=SPEAKERS, paths=found).save(
        tmp_path / "f.npz"
    )
    fir, live = sfr_ros.load(tmp_path / "f.npz"), LiveFilter()
    live.swap(fir)
    frames = np.c_[heard, drive].astype("f4")
    output = [
        live.process(Block(frames[n : n + 500], rate, n, loudspeakers=2)).audio
        for n in range(0, len(frames), 500)
    ]
    assert np.mean(live.noise**2) < 1e-3 * np.mean(heard[-500:] ** 2)
    assert nmse(np.vstack(output), fir.stream().process(heard, drive)) < -70
    assert abs(np.sum(fir.secondary_paths**2, axis=(1, 2)).argmax() - delay) < 0.004 * rate


def test_a_long_probe_is_sent_a_piece_at_a_time(tmp_path):
    """Resampling all of it at once would take longer than it is sent ahead."""
    rig = write_rig(tmp_path, **RIG, block_size=4096)
    source, sizes = SimulatedSource(read_rig(rig)), []
    play = source.play
    source.play = lambda block: (sizes.append(len(block.audio)), play(block))
    played = record_probe(source, 45, 0.03).frames.split()[1]
    assert max(sizes) < 16000
    assert played.any(axis=1).sum() > 45 * 8000 - 10


def test_the_simulation_is_measured_at_its_references_too(paths):
    room = {"source__type": "simulation", "simulation__field": "room", "geometry__body": "head"}
    _, _, warnings, found = paths("--seconds", "2", **room, reference_channels=[8, 9])
    assert warnings == ""
    assert path_error(found.to_targets, true_paths("head")[:, 8:]) < -15


@pytest.mark.parametrize("declared", ["head", ""])
def test_paths_from_an_empty_seat_get_the_head_from_the_model(paths, declared):
    _, _, warnings, found = paths(np.c_[HEARD, NOISE], geometry__body=declared)
    assert ("seat was empty" in warnings) == bool(declared)
    with_head = true_paths("head")
    corrected = headrest_filter(paths=found).loudspeakers.to_microphones
    assert path_error(corrected, with_head[:, :8]) < path_error(TRUE, with_head[:, :8]) - 3


def test_paths_to_references_hold_while_the_targets_stay_put(paths):
    true = true_paths("head") * np.r_[np.ones(8), 0.5, 2][:, None]
    heard = hear(NOISE, true)
    settings = {"reference_channels": [10, 11], "geometry__body": "head"}
    *said, found = paths(np.c_[heard[:, :8], NOISE, heard[:, 8:]], **settings)
    assert said[::2] == [0, ""]
    assert path_error(headrest_filter(paths=found).secondary_paths, true[:, 8:]) < -40
    moved = headrest_filter(paths=found, targets=EARS + (0.005, 0, 0))
    assert path_error(moved.secondary_paths, true_paths("head")[:, 8:]) < -17
    assert np.allclose(
        headrest_filter(target_paths=true[:, 8:]).secondary_paths, true[:, 8:], atol=1e-6
    )
    for take in (np.c_[heard[:, :8], NOISE], np.c_[heard[:, :8], NOISE, heard[:, 8:] * (1, 0)]):
        _, _, warnings, found = paths(take, **settings)
        assert ("will be modelled" in warnings, found.to_targets) == (True, None)


@pytest.mark.parametrize("seed", range(6))
def test_a_healthy_rig_that_is_surveyed_1_cm_off_gets_no_warning(seed):
    assert not warnings_of_a_healthy_rig(seed)


@pytest.mark.parametrize(
    ("rewired", "words"),
    [
        (HEARD[:, [0, 1, 2, 3, 6, 5, 4, 7]], "Out of order: channels 4, 6"),
        (HEARD * (1, 1, -1, 1, 1, 1, 1, 1), "inverted on channel 2"),
    ],
)
def test_miswired_microphones_are_named_and_nothing_is_written(paths, tmp_path, rewired, words):
    status, _, message, _ = paths(np.c_[rewired, NOISE], channels="")
    assert (status, words in message, (tmp_path / "paths.npz").exists()) == (1, True, False)
