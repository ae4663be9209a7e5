"""Noise control of real machines, in a closed loop and at the true ears.

Each controller learns from the first half of a clip and is scored on the second.
"""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from multiprocessing import Pool
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from adafilt import MultiChannelBlockLMS
from bodies import EARS, HEADREST
from broadband import BANG, Setup, design, faults, headrest, intruder, quieter, worst
from compiled_loop import CompiledLoop
from headrest import SPEAKERS, measured
from helpers import DATA
from real_sound import machine_clips, office_line, speech
from timing import Row, gated

import sfr_ros
from sfr_ros.anc.attenuation import attenuation
from sfr_ros.anc.design import study
from sfr_ros.anc.design.estimate import Estimate
from sfr_ros.anc.design.trials import together
from sfr_ros.estimator.convolution.stream import convolve, dense_stream

#: Other positions served to set the penalties and the guard.
_FIRST_SEED = 40
_CLIP_SAMPLES = 80_000


class Score(NamedTuple):
    """In dB: quieter in the band, the forecast less that, louder above 1100 Hz, and the dB(A)."""

    quiet: float
    forecast_error: float = 0.0
    above: float = 0.0
    weighted: float = 0.0


def _clip(index: int) -> np.ndarray:
    clips = list(machine_clips().values())
    return clips[index % len(clips)][:_CLIP_SAMPLES]


def _halves(setup: Setup, index: int) -> tuple[np.ndarray, np.ndarray]:
    audio = setup.play(*(_clip(index + 3 * n) for n in range(setup.noise.shape[2])))
    return audio[: len(audio) // 2], audio


def _score(controller: object, setup: Setup, audio: np.ndarray) -> Score:
    with tempfile.TemporaryDirectory() as folder:
        ears = CompiledLoop(controller, Path(folder)).run(setup, audio)[0][len(audio) // 2 :]
    before = audio[len(audio) // 2 :, -setup.ears :]
    quiet = quieter(ears, before)
    shares = np.sum(before**2, axis=0) / np.sum(before**2)
    forecast = -10 * np.log10(shares @ 10 ** (-controller.expected_attenuation_db / 10))
    weighted = together(attenuation(before, ears, 8000, controller.band).dba)
    return Score(quiet, forecast - quiet, -quieter(ears, before, (1100, 4000)), weighted)


def _plain(
    index: int, upstream: int = 1, machines: int = 1, later_ms: int = 0, window: int = 256
) -> Score:
    setup = headrest(_FIRST_SEED + index, upstream, machines).later(8 * later_ms)
    learned, audio = _halves(setup, index)
    return _score(design(setup, learned, window=window), setup, audio)


def _minimising(index: int, what: str) -> Score:
    """The same design, with another signal in the place of the estimate at the ears."""
    setup = headrest(_FIRST_SEED + index)
    learned, audio = _halves(setup, index)
    paths = measured(setup.paths)
    given = {"loudspeakers": SPEAKERS, "paths": paths[:, :8]}
    if what == "diffuse":
        fir = sfr_ros.design(HEADREST, EARS, window=40, horizon=-15, body="head", **given)
        silent = np.zeros((len(learned) + 15, 2))
        signal = fir.stream().process(np.pad(learned[:, :8], ((0, 15), (0, 0))), silent)[15:]
    else:
        points, columns = (HEADREST, slice(8)) if what == "bare" else (EARS, slice(9, 11))
        fir = sfr_ros.design(HEADREST, points, **given, target_paths=paths[:, columns])
        hiss = np.random.default_rng(0).standard_normal((len(learned), 1)) * 10**-1.5 * 0.05
        signal = learned[:, columns] + hiss * (what == "real")

    class Exact(Estimate):
        def audio(self, _: np.ndarray) -> np.ndarray:
            return signal

    exact = Exact(fir, list(range(8)), None, np.zeros(signal.shape[1]), np.ones((2, 1)))
    with mock.patch.object(study, "estimate_noise", lambda *_: exact):
        controller = design(setup, learned, fir)
    return Score(
        _score(replace(controller, expected_attenuation_db=np.zeros(2)), setup, audio).quiet
    )


def _mismatched(index: int) -> Score:
    """Each microphone has a gain within 1 dB, and is surveyed 5 mm off."""
    rng = np.random.default_rng(index)
    gains = np.r_[10 ** rng.uniform(-0.05, 0.05, 8), 1, 1, 1][:, None]
    setup = headrest(_FIRST_SEED + index)
    setup = setup._replace(noise=setup.noise * gains, paths=setup.paths * gains)
    offsets = rng.standard_normal((8, 3))
    surveyed = HEADREST + 0.005 * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    fir = sfr_ros.design(
        surveyed, EARS, body="head", loudspeakers=SPEAKERS, paths=measured(setup.paths[:, :8])
    )
    learned, audio = _halves(setup, index)
    return _score(design(setup, learned, fir), setup, audio)


def _head_moved(index: int) -> Score:
    setup, moved = headrest(_FIRST_SEED + index), headrest(_FIRST_SEED + index, shift=0.03)
    return _score(design(setup, _halves(setup, index)[0]), moved, _halves(moved, index)[1])


def _office(index: int) -> Score:
    """Positions 0 and 2 are the loudspeakers, and the machine itself is the upstream sensor."""
    columns, source = [*range(11), 15, 26], (1, *range(3, 9))[index % 7]
    rooms = [office_line(n) for n in (0, 2, source)]
    true = np.pad(
        np.stack([room.responses[:, columns] for room in rooms], axis=2), ((16, 0), (0, 0), (0, 0))
    )
    true = np.insert(true * 2 / np.linalg.norm(true[:, 0, 0]), 11, 0, axis=1)
    # An accelerometer on a machine 2 m further off would hear it this much sooner.
    noise = np.pad(true[:, :, 2:], ((32, 0), (0, 0), (0, 0)))
    noise[0, 11] = 1
    setup = Setup(noise, true[:, :, :2], microphones=11)
    places = np.load(DATA / "office_line" / "responses.npz")["sources"][[0, 2]]
    ears = rooms[0].targets[[4, 15]]
    fir = sfr_ros.design(
        rooms[0].microphones, ears, loudspeakers=places, paths=measured(setup.paths[:, :11])
    )
    learned, audio = _halves(setup, index)
    return _score(
        sfr_ros.design_controller(fir, learned[:, :11], learned[:, 11:12], motion=(0, 0)),
        setup,
        audio,
    )


def _fxlms(index: int) -> Score:
    """adafilt, adapting on the first half, at the best of three steps.

    Its references are our nine sensors with the loudspeakers' sound taken out exactly. Its errors
    are the bare microphones, since it has no others. It filters a block at a time with no delay.
    """
    setup = headrest(_FIRST_SEED + index)
    _, audio = _halves(setup, index)
    references, half = audio[:, :9] / audio[:, :9].std(axis=0), len(audio) // 2
    paths = setup.paths[:256, :8].reshape(256, -1, 1)
    filtered = np.stack([convolve(paths, each[:, None]) for each in references[:half].T], axis=2)
    scores = []
    for step in (0.003, 0.01, 0.03):
        peer = MultiChannelBlockLMS(
            2, 9, 8, 256, 128, step, epsilon_power=np.sum(filtered[:512] ** 2) / 100
        )
        room, ears = dense_stream(setup.paths), []
        for now in (slice(n, n + 128) for n in range(0, len(audio) - 127, 128)):
            sound = audio[now] + room.process(peer.filt(references[now]))
            if now.stop <= half:
                peer.adapt(filtered[now].reshape(128, 8, 2, 9), -sound[:, :8])
            ears.append(sound[:, 9:])
        heard = np.vstack(ears)
        scores.append(quieter(heard[half:], audio[half : len(heard), 9:]))
    return Score(np.nanmax(scores))


def _guarded(index: int, upstream: int) -> tuple[float, float, float]:
    """Return the worst 100 ms and later second of any fault, and the longest mute after a sound."""
    setup = headrest(_FIRST_SEED + index, upstream)
    learned, audio = _halves(setup, index)
    audio = audio[:39_000]
    before = audio[:, -2:]
    with tempfile.TemporaryDirectory() as folder:
        loop = CompiledLoop(design(setup, learned), Path(folder))
        runs = [
            (loop.run(setup, audio, broken, start)[0], start)
            for broken in faults(setup.paths).values()
            for start in (0, 12_000)
        ]
        back = []
        for sound, level in ((speech(index % 2)[:16_000], 1), (speech(1)[-16_000:], 3), (BANG, 10)):
            disturbed = audio.copy()
            disturbed[21_000 - len(sound) : 21_000] += intruder(setup, sound, level)
            muted = np.flatnonzero(loop.run(setup, disturbed)[2])
            # The fade-in follows the last muted sample.
            back.append(max(muted[-1] - 21_000 + 3200, 0) / 8000 if len(muted) else 0)
    briefly = max(worst(ears, before, 800) for ears, _ in runs)
    return briefly, max(worst(ears, before, 8000, start + 4000) for ears, start in runs), max(back)


def _each_clip(work: Callable[..., object], *arguments: object) -> np.ndarray:
    with Pool(2) as pool:
        return np.array(pool.starmap(work, [(index, *arguments) for index in range(10)], 1))


def _quiet() -> Iterator[Row]:
    scores = []
    for upstream, least in ((1, 17), (0, 3.5)):
        scores.append(found := _each_clip(_plain, upstream))
        quiet, _, above, weighted = found.T
        result = f"{np.median(quiet):.1f} dB, from {quiet.min():.1f} to {quiet.max():.1f}"
        result += f"; {np.median(weighted):.1f} dB(A); {above.max():+.1f} dB above the band"
        holds = np.median(quiet) >= least and quiet.min() > -0.5 and above.max() < 2
        yield Row(
            f"Real machines, {upstream} upstream microphones", result, f"{least} dB", bool(holds)
        )
    errors = np.vstack(scores)[:, 1]
    result = f"median size {np.median(np.abs(errors)):.1f} dB"
    result += f", from {errors.min():+.1f} to {errors.max():+.1f}"
    holds = np.median(np.abs(errors)) <= 2 and errors.max() <= 4
    yield Row("The forecast less the truth", result, "2 dB; +4 dB", bool(holds))
    fixed, chosen = np.median(scores[0][:, 0]), np.median(_each_clip(_plain, 1, 1, 0, 0)[:, 0])
    work = "One upstream microphone, and a window of 0"
    yield Row(work, f"{chosen:.1f} dB", f"{fixed:.1f} dB", bool(chosen > fixed - 0.1))
    others = [(f"A round trip of {2 + ms} ms", _plain, 1, 1, ms) for ms in (2, 4, 8)]
    others += [
        (f"Two machines, {count} upstream microphones", _plain, count, 2) for count in (2, 1)
    ]
    others += [
        ("Mismatched microphones, 5 mm off", _mismatched),
        ("The head 3 cm away", _head_moved),
    ]
    others += [("office_line", _office)]
    for work, *call in others:
        quiet, error, above, weighted = _each_clip(*call).T
        forecast = f"forecast {error.min():+.1f} to {error.max():+.1f} dB off"
        result = f"{np.median(quiet):.1f} dB, at worst {quiet.min():.1f}"
        result += f"; {np.median(weighted):.1f} dB(A)"
        yield Row(work, f"{result}; {above.max():+.1f} dB above the band; {forecast}")
    for what in ("bare", "diffuse", "real"):
        yield Row(
            f"Minimising the {what} signal",
            f"{np.median(_each_clip(_minimising, what)[:, 0]):.1f} dB",
        )
    yield Row("adafilt's FxLMS", f"{np.median(_each_clip(_fxlms)[:, 0]):.1f} dB")


def _safety() -> Iterator[Row]:
    briefly, later, back = np.vstack([_each_clip(_guarded, upstream) for upstream in (0, 1)]).max(
        axis=0
    )
    holds = briefly <= 10 and later <= 1.5
    work = "360 faults: the worst 100 ms, and the worst second from 0.5 s on"
    yield Row(work, f"{briefly:+.1f} and {later:+.1f} dB", "+10 and +1.5 dB", bool(holds))
    yield Row(
        "Back to the full drive after speech or a bang",
        f"{back:.1f} s at worst",
        "2 s",
        gated(back, 2, 2.7),
    )


def rows() -> Iterator[Row]:
    """Yield the rows."""
    if not DATA.is_dir():
        return
    warnings.simplefilter("ignore", UserWarning)
    yield from _quiet()
    yield from _safety()
