"""How soon the running nodes react: to a parameter, a pose, a moved source, a dead channel."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from geometry_msgs.msg import Point, Pose, PoseArray
from helpers import (
    DISC,
    LARGE,
    RING,
    ROOT,
    TARGETS,
    diffuse,
    flat,
    nmse,
    wait,
    write_audio,
    write_rig,
)
from live import bench, latency, lost
from timing import Row, span, verdict

import sfr_ros
from sfr_ros.util.block import Block

Pairs = list[tuple[Block, int]]


def _audio(pairs: Pairs, first: int, stop: int) -> np.ndarray:
    return np.vstack([block.audio for block, _ in pairs if first <= block.first_sample < stop])


def _parameter(name: str, microphones: np.ndarray, targets: np.ndarray, window: int) -> Row:
    with bench() as ros:
        # A file, so that the driver's share of the two cores is that of a real one.
        write_audio(
            ros.folder / "in.wav",
            np.random.default_rng(0).normal(0, 0.1, (320_000, len(microphones))),
        )
        settings = {
            "geometry__microphones": microphones,
            "geometry__targets": targets,
            "window": window,
        }
        output = ros.record("pressure")
        ros.start_all(write_rig(ros.folder, source__type="file", source__path="in.wav", **settings))
        wait(lambda: len(output) > 250)
        delays, worst = [], 0.0
        for count in range(len(targets) - 1, len(targets) - 21, -1):
            seen, start = len(output), time.time_ns()
            ros.set("selection", geometry__targets=targets[:count])
            wait(lambda n=count: output[-1][0].audio.shape[1] == n)
            delays.append(next(t for b, t in output[seen:] if b.audio.shape[1] == count) - start)
            worst = max(worst, *(latency(*pair) for pair in output[seen:]))
            time.sleep(0.1)
        result = f"{span(np.median(delays) / 1e9)}; worst frame latency meanwhile {span(worst)}"
        return Row(f"New targets by parameter to their first block, {name} rig", result)


def _poses(work: str, rig: Path | None, path: list[np.ndarray]) -> Row:
    with bench() as ros:
        output, publisher = (
            ros.record("pressure"),
            ros.node.create_publisher(PoseArray, "targets", 1),
        )
        ros.start_all(rig or write_rig(ros.folder, source__type="simulation"))
        wait(lambda: len(output) > 250 and publisher.get_subscription_count())
        seen, sent = len(output), []
        for ears in path:
            sent.append(time.time_ns())
            publisher.publish(PoseArray(poses=[Pose(position=Point(x=x, y=y)) for x, y, _ in ears]))
            time.sleep(1 / 30)
        time.sleep(0.5)
    # A pose has been followed once a block is for it, or for a later one.
    steps = np.array(
        [
            np.abs(np.array(path)[:, 0] - b.positions[0]).sum(axis=1).argmin()
            for b, _ in output[seen:]
        ]
    )
    lags = [(output[seen + np.argmax(steps >= n)][1] - sent[n]) / 1e9 for n in range(1, len(path))]
    missing = lost(output[seen:])
    result = f"lag {span(np.median(lags))}, at worst {span(max(lags))}; {missing} lost"
    return Row(work, result, "50 ms, no lost block", not missing and verdict(np.less(lags, 0.05)))


def _jump() -> Row:
    with bench() as ros:
        output = ros.record("pressure")
        topics = ros.record("mic_frames"), ros.record("true_pressure"), output
        room = {"source__type": "simulation", "simulation__field": "room"}
        ros.start_all(write_rig(ros.folder, adapt=True, window=20, **room))
        ros.status("selection", lambda status: status["model"] == "learned")
        wait(lambda: all(topics), "the discovery of each topic")
        paper, delays, seen = flat(RING, TARGETS, window=20), [], len(output)
        for source in (
            [0.5, 0.5, 2.2],
            [2.6, 3.5, 1.0],
            [0.4, 0.3, 0.4],
            [1.0, 3.6, 1.9],
            [2.7, 0.6, 2.0],
        ):
            jump = max(pairs[-1][0].end for pairs in topics)
            ros.set("mic_array", simulation__source=source)
            wait(lambda n=jump: all(pairs[-1][0].end > n + 41_000 for pairs in topics))
            heard, true, ours = (_audio(pairs, jump, jump + 40_000) for pairs in topics)
            assert len(heard) == len(true) == len(ours), f"lost {[*map(lost, topics)]} blocks"
            errors = [
                np.sum(((a - true) ** 2).reshape(20, -1), axis=1)
                for a in (ours, paper.stream().process(heard))
            ]
            worse = np.flatnonzero(errors[0] >= errors[1])
            delays.append((worse[-1] + 1) / 4 if len(worse) else 0)
        missing = lost(output[seen:])
        result = f"{max(delays):.2f} s at worst over 5 jumps; {missing} lost"
        work = "A source jumps: time until the error stays below the paper model's"
        return Row(
            work, result, "3 s, no lost block", not missing and verdict(np.less_equal(delays, 3))
        )


def _dead() -> Row:
    audio, truth = diffuse(6)
    audio = np.where((np.arange(len(audio))[:, None] >= 16_800) & (np.arange(8) == 3), 0, audio)
    seven = (
        sfr_ros.design(np.delete(RING, 3, axis=0), TARGETS)
        .stream()
        .process(np.delete(audio, 3, axis=1))
    )
    with bench() as ros:
        write_audio(ros.folder / "in.wav", audio)
        output = ros.record("pressure")
        ros.start_all(write_rig(ros.folder, source__type="file", source__path="in.wav"))
        wait(lambda: output and output[-1][0].end == len(audio))
    ours = _audio(output, 16_800, len(audio))
    parts = [np.split(a, 39) for a in (ours, seven[16_800:], truth[16_800:])]
    excess = np.array([nmse(a, true) - nmse(b, true) for a, b, true in zip(*parts, strict=True)])
    delay = (np.flatnonzero(excess > 0.5)[-1] + 1) / 10
    work = "A microphone dies: time until the error is within 0.5 dB of a design for 7"
    return Row(work, f"{delay:.1f} s", "1 s", bool(delay <= 1))


def _tone() -> Iterator[Row]:
    """A tone 16 dB above the rest starts at 3 s, from 30 degrees above the ring's plane."""
    points, times = np.vstack([RING, TARGETS]), np.arange(96_000)[:, None] / 8000
    tone = np.sin(2 * np.pi * 2500 * (times - points @ (0.87, 0, 0.5) / 343)) * (times >= 3)
    audio, truth = np.hsplit(np.hstack(diffuse(12)) + 0.9 * tone, [8])
    for adapt in (False, True):
        with bench() as ros:
            write_audio(ros.folder / "in.wav", audio)
            output = ros.record("pressure")
            source = {"source__type": "file", "source__path": "in.wav"}
            ros.start_all(write_rig(ros.folder, adapt=adapt, window=20, **source))
            if not adapt:
                ros.status("reconstruction", lambda status: "than silence" in status["message"])
                warned = output[-1][0].end / 8000 - 3
            wait(lambda pairs=output: pairs and pairs[-1][0].end == len(audio))
        parts = zip(
            *(np.split(a, 36) for a in (_audio(output, 24_000, 96_000), truth[24_000:])),
            strict=True,
        )
        errors = np.array([nmse(*pair) for pair in parts])
        if adapt:
            settled = (np.flatnonzero(errors > errors[-8:].mean() + 3)[-1] + 1) / 4
            result = f"from {errors[0]:.1f} to {errors[-8:].mean():.1f} dB, "
            result += f"within 3 dB of it after {settled} s"
            yield Row("The same with `adapt`: the true error", result)
        else:
            too_good = [
                b for b, _ in output if 10 * np.log10(b.expected_error.mean()) < errors.mean() - 3
            ]
            followed = too_good[-1].end / 8000 - 3
            result = f"field {followed:.1f} s, warning {warned:.1f} s"
            yield Row(
                "A 2.5 kHz tone starts: time to follow",
                result,
                "2 s",
                bool(followed <= 2),
            )


def rows() -> Iterator[Row]:
    """Yield the rows."""
    yield _parameter("paper's", RING, DISC, 10)
    yield _parameter("large", *LARGE, 20)
    slide = [TARGETS[:2] + (step / 900, 0, 0) for step in range(60)]
    yield _poses("Two targets at 30 poses a second", None, slide)
    ears = [np.outer([0.0875, -0.0875], [-np.sin(a), np.cos(a), 0]) for a in np.radians(range(61))]
    turn = [pair + (step / 1200, 0, 0) for step, pair in enumerate(ears)]
    yield _poses("A head turns 60° and moves 5 cm in 2 s", ROOT / "config" / "headrest.yaml", turn)
    yield _jump()
    yield _dead()
    yield from _tone()
