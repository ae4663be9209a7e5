"""What a horizon and a learned scene gain, on audio that was not used for learning."""

from collections.abc import Iterator

import numpy as np
from helpers import DATA, DISC, RING, flat, nmse, read_audio
from scores import score, trained_score
from timing import Row

import sfr_ros
from sfr_ros.paper.runs import Run, diffuse_runs, room_run


def _learn(run: Run) -> sfr_ros.Scene:
    return sfr_ros.learn_scene(run.heard()[:16_000], RING)


def _score(run: Run, scene: sfr_ros.Scene | None = None, **settings: int) -> float:
    return score(run.heard(), run.truth, scene, targets=DISC, **settings)


def rows() -> Iterator[Row]:
    """Yield the rows."""
    diffuse = list(diffuse_runs(5, 0, 32_000))
    errors = [f"{h}: {_score(diffuse[0], horizon=h):.1f}" for h in (-10, 0, 1, 2, 3, 4, 8)]
    yield Row("NMSE in dB by horizon, diffuse noise, W = 20", ", ".join(errors))

    scores, ahead = [], {"window": 128, "horizon": 32, "start": 80_000}
    for run in (room_run(index, 0, 96_000, "fan") for index in range(10)):
        trained = trained_score(run.heard(), run.truth, 80_000)
        scores.append([_score(run, _learn(run), **ahead), trained, _score(run, **ahead)])
    ours, trained, paper = np.mean(scores, axis=0)
    result = f"{ours:.1f} dB; trained filter {trained:.1f} dB; paper's model {paper:.1f} dB"
    work = "Fan in the room, 32 samples ahead, 10 positions"
    yield Row(work, result, "within 1.5 dB of trained", bool(ours - trained <= 1.5))

    rooms = [room_run(index, 0, 32_000) for index in range(20)]
    scenes, paper = [_learn(run) for run in rooms], np.array([_score(run) for run in rooms])
    gains = paper - [_score(run, scene) for run, scene in zip(rooms, scenes, strict=True)]
    result = f"{gains.mean():.1f} dB (from {gains.min():.1f} to {gains.max():.1f})"
    yield Row("Gain on noise in the room, 20 positions", result, "4 dB", bool(gains.mean() >= 4))
    stale = paper - [_score(run, scenes[i - 1]) for i, run in enumerate(rooms)]
    result = f"{stale.mean():.1f} dB (at worst {stale.min():.1f})"
    yield Row("Gain with the scene of another position", result)

    gain = np.mean([_score(run) - _score(run, _learn(run)) for run in diffuse])
    yield Row("Gain in a diffuse field", f"{gain:.2f} dB", "−0.3 dB", bool(gain >= -0.3))
    room = DATA / "line_room"
    if room.is_dir():
        audio, truth = read_audio(room / "mics.wav"), read_audio(room / "truth.wav")
        rig = [sfr_ros.read_positions(room / name) for name in ("mics.csv", "targets.csv")]
        scene = sfr_ros.learn_scene(audio[:12_000], rig[0])
        gain = score(audio, truth, None, *rig, 12_000) - score(audio, truth, scene, *rig, 12_000)
        yield Row("Gain on the measured line", f"{gain:.2f} dB", "−0.3 dB", bool(gain >= -0.3))

    for name, runs in (("a diffuse field", diffuse), ("the room", rooms)):
        worst, before, after = [], [], []
        for index, run in enumerate(runs):
            rng, stream = np.random.default_rng(index), flat(RING, DISC).stream()
            wrong = 10 ** (rng.uniform(-3, 3, 8) / 20)
            wrong /= np.exp(np.log(wrong).mean())
            left = sfr_ros.calibrate(run.heard() * wrong, RING) * wrong
            left /= np.exp(np.log(left).mean())
            worst.append(np.abs(20 * np.log10(left)).max())
            for scores, gains in ((before, wrong), (after, left)):
                scores.append(nmse(stream.process(run.heard() * gains)[200:], run.truth[200:]))
        result = f"worst channel {np.mean(worst):.2f} dB off; "
        result += f"NMSE from {np.mean(before):.1f} to {np.mean(after):.1f} dB"
        yield Row(f"Calibrating gain errors of ±3 dB in {name}", result)
