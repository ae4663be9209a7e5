"""Real sound: the expected error against the true one, and what a learned scene gains."""

from collections.abc import Iterator

import numpy as np
from helpers import DATA
from real_sound import Room, line_room, machine, office_line, ring_room, rumble, speech, true_error
from timing import Row

import sfr_ros


def _expected(place: str, rooms: list[Room], **settings: int) -> Row:
    fir, true, excess = sfr_ros.design(*rooms[0][:2], **settings), [], []
    for sound in (speech, rumble, machine):
        for heard, truth in (room.play(sound(0)) for room in rooms):
            true.append(true_error(fir, heard, truth))
            excess.append(10 * np.log10(fir.expected_error(heard).mean()) - true[-1])
    means = ", ".join(f"{mean:.1f}" for mean in np.reshape(true, (3, -1)).mean(axis=1))
    result = f"claims {10 * np.log10(fir.variance.mean()):.1f}; makes {means}; expected − true: "
    result += f"median {np.median(excess):+.1f}, from {min(excess):+.1f} to {max(excess):+.1f} dB"
    work = f"Speech, rumble, machine: {place}, {settings or 'defaults'}"
    if place == "office_line":
        return Row(work, result)
    return Row(
        work, result, "≥ −3, median ±2", bool(min(excess) >= -3 and abs(np.median(excess)) <= 2)
    )


def _learned(place: str, rooms: list[Room], least: float) -> Row:
    scores = []
    for room in rooms:
        scene = sfr_ros.learn_scene(room.play(speech(0), seed=1)[0], room.microphones)
        heard, truth = room.play(speech(1))
        filters = [sfr_ros.design(*room[:2], window=20, scene=each) for each in (None, scene)]
        expected = 10 * np.log10(filters[1].expected_error(heard).mean())
        scores.append([*(true_error(fir, heard, truth) for fir in filters), expected])
    default, learned, expected = np.mean(scores, axis=0)
    result = f"from {default:.1f} to {learned:.1f} dB (expected {expected:.1f})"
    return Row(f"Learning speech: {place}", result, f"{least} dB", bool(default - learned > least))


def rows() -> Iterator[Row]:
    """Yield the rows."""
    if not DATA.is_dir():
        yield Row("Real sound", "skipped: ../shared/data is absent")
        return
    for place, rooms, least in (
        ("ring in the room", [ring_room(index) for index in range(30, 40)], 6),
        ("line_room", [line_room()], 0),
        ("office_line", [office_line(index) for index in range(9)], 0),
    ):
        yield _expected(place, rooms)
        yield _expected(place, rooms, horizon=2, snr_db=35)
        yield _learned(place, rooms, least)
