"""The closed loop on the headrest, beside other error signals and a public FxLMS."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from adafilt import MultiChannelBlockLMS
from bodies import EARS, HEADREST
from headrest import (
    SPEAKERS,
    Stage,
    attenuation,
    close_loop,
    fan,
    headrest_filter,
    measured,
    measured_paths,
    noise_at,
    path_error,
    responses,
    surveyed,
    worst_second,
)
from helpers import DATA, noise
from real_sound import office_line, speech
from timing import Row

import sfr_ros
from sfr_ros.estimator.convolution.stream import convolve, dense_stream
from sfr_ros.estimator.model.loudspeakers import Loudspeakers

_SOURCES = range(60, 70)


def _bare(points: np.ndarray, paths: np.ndarray) -> sfr_ros.Filter:
    """Return the filter whose output is just the microphones."""
    fir = sfr_ros.design(points, points, window=1)
    speakers = Loudspeakers(SPEAKERS, *[paths.astype(np.float32)] * 3)
    return replace(fir, weights=np.eye(len(points)), loudspeakers=speakers)


def _fxlms(sound: np.ndarray, errors: np.ndarray, truth: np.ndarray, paths: np.ndarray) -> float:
    """Return the best of a few step sizes, with the fan itself as a perfect reference."""
    count, scores = errors.shape[1], []
    filtered = convolve(paths[:, :count].reshape(len(paths), -1, 1), sound[:, None])
    for step in (0.01, 0.03, 0.1):
        peer = MultiChannelBlockLMS(
            2, 1, count, 256, 128, step, epsilon_power=10 * np.sum(filtered[:512] ** 2)
        )
        room, ears = dense_stream(paths), []
        for now in (slice(n, n + 128) for n in range(0, len(sound) - 127, 128)):
            added = room.process(peer.filt(sound[now, None]))
            peer.adapt(filtered[now].reshape(128, count, 2, 1), -(errors[now] + added[:, :count]))
            ears.append(truth[now] + added[:, count:])
        scores.append(attenuation(np.vstack(ears), truth, 32_000, 47_000))
    return max(scores)


def _quiet() -> Iterator[Row]:
    true, fir, scores = responses("speakers"), headrest_filter(), []
    in_ears, to_ears = true[:, [8, 9, 8, 9]], measured(true[:, 8:])
    for source in _SOURCES:
        heard, truth = noise_at(source, sound := fan(6))
        at_ears = truth + 0.1 * truth.std() * noise(*truth.shape)
        scene = sfr_ros.learn_scene(
            noise_at(source, fan(2, take=1))[0], HEADREST, body="rigid_sphere(0.0875)"
        )
        stages = [
            Stage(0, fir, true, (heard, truth)),
            Stage(0, headrest_filter(scene=scene), true, (heard, truth)),
            Stage(0, fir, true, noise_at(source, fan(6, drift=0.001))),
            Stage(0, _bare(HEADREST, measured_paths()), true, (heard, truth)),
            Stage(0, _bare(EARS, to_ears), in_ears, (at_ears, truth)),
        ]
        scores.append([attenuation(*close_loop(stage)[:2], 32_000) for stage in stages])
        scores[-1] += [_fxlms(sound, heard, truth, true), _fxlms(sound, at_ears, truth, in_ears)]
    plain, learned, drifting, *others = np.mean(scores, axis=0)
    yield Row("A fan, quieter at the true ears", f"{plain:.1f} dB", "10 dB", bool(plain >= 10))
    yield Row("With a learned scene", f"{learned:.1f} dB", "14 dB", bool(learned >= 14))
    yield Row(
        "Drifting 0.1% a second", f"{drifting:.1f} dB", "3 dB less", bool(plain - drifting < 3)
    )
    yield Row(
        "On the bare microphones, and on real ones at the ears",
        "{:.1f} and {:.1f} dB".format(*others[:2]),
    )
    yield Row("adafilt's FxLMS on those", "{:.1f} and {:.1f} dB".format(*others[2:]))


def _changes() -> Iterator[Row]:
    true, fir, moved = (
        responses("speakers"),
        headrest_filter(),
        headrest_filter(targets=EARS + (0.03, 0, 0)),
    )
    back, louder = [], []
    for source in _SOURCES:
        here = Stage(0, fir, true, noise_at(source, fan(5)))
        there = Stage(16_000, moved, responses("speakers", 0.03), noise_at(source, fan(5), 0.03))
        ears, before = close_loop(here, there)[:2]
        parts = np.array(
            [attenuation(ears, before, n, n + 800) for n in range(16_000, 40_000, 800)]
        )
        wanted = attenuation(*close_loop(there._replace(start=0))[:2]) - 3
        back.append((np.flatnonzero(parts < wanted).max(initial=-1) + 1) / 10)
        for gains in ((0, 1), (1, 0), (-1, 1), (1, -1), (-1, -1)):
            broken = here._replace(paths=true * gains)
            louder.append(worst_second(*close_loop(broken)[:2]))
            louder.append(
                worst_second(*close_loop(here, broken._replace(start=16_000))[:2], 20_000)
            )
        for sound in [noise(40_000, 1)[:, 0], *([speech(0)] if DATA.is_dir() else [])]:
            louder.append(
                worst_second(*close_loop(here._replace(noise=noise_at(source, sound)))[:2])
            )
    yield Row(
        "Back within 3 dB after the head moves 3 cm",
        f"{max(back)} s at worst",
        "1 s",
        bool(max(back) <= 1),
    )
    work = "The worst second at an ear: white noise, speech, loudspeakers unplugged or inverted"
    yield Row(work, f"{max(louder):+.2f} dB", "+1 dB", bool(max(louder) <= 1))


def _office() -> Row:
    """Positions 0 and 2 are the loudspeakers, and two points of the line the ears."""
    rooms, columns = [office_line(index) for index in range(9)], [*range(11), 15, 26]
    true = np.stack([rooms[index].responses[:, columns] for index in (0, 2)], axis=2)
    true *= 2 / np.linalg.norm(true[:, 0, 0])
    places = np.load(DATA / "office_line" / "responses.npz")["sources"][[0, 2]]
    microphones, ears = rooms[0].microphones, rooms[0].targets[[4, 15]]
    fir = sfr_ros.design(
        microphones, ears, window=20, loudspeakers=places, paths=measured(true[:, :11])
    )
    scores = []
    for room in (rooms[index] for index in (1, *range(3, 9))):
        heard, truth = room.play(fan(4), 20)
        scores.append(attenuation(*close_loop(Stage(0, fir, true, (heard, truth[:, [4, 15]])))[:2]))
    error = path_error(fir.secondary_paths, true[:, 11:])
    return Row(
        "office_line, 7 noise positions",
        f"{np.mean(scores):.1f} dB quieter; paths within {error:.1f} dB",
    )


def rows() -> Iterator[Row]:
    """Yield the rows."""
    true = responses("speakers")[:, 8:]
    errors = [
        path_error(headrest_filter(**surveyed(n)).secondary_paths, true) for n in range(20, 40)
    ]
    result = f"{np.mean(errors):.1f} dB, at worst {max(errors):.1f} dB"
    yield Row("`secondary_paths` in 20 surveys 1 cm off", result, "−17 dB", bool(max(errors) < -17))
    yield from _quiet()
    yield from _changes()
    if DATA.is_dir():
        yield _office()
