"""The paper's scenes, as seeded runs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import resample_poly

from sfr_ros.formats.positions.shapes import circle, disc, line, sphere
from sfr_ros.paper.datasets import MICROPHONES, Responses
from sfr_ros.paper.shoebox import ARRAY_IN_ROOM, ROOM_SIZE, room_responses
from sfr_ros.sources.simulated.fields import Sound, diffuse_field, response_field
from sfr_ros.util.levels import nmse_db

RATE, BAND, SPEED = 8000, (70.0, 1000.0), 343.0
SAMPLES, SNR_DB = 2000, 20.0
#: The first and last 200 samples are left out of every error.
SCORED = slice(200, -200)
RING, DISC = circle(8, 0.1), disc(0.05, 0.01)


class Run(NamedTuple):
    """One realisation: clean pressure at microphones and targets, and noise of unit variance."""

    microphones: np.ndarray
    targets: np.ndarray
    clean: np.ndarray
    truth: np.ndarray
    noise: np.ndarray

    def heard(self, snr_db: float = SNR_DB) -> np.ndarray:
        """Return the microphone signals at this SNR."""
        return self.clean + self.clean.std() * 10 ** (-snr_db / 20) * self.noise

    def nmse_db(self, estimate: np.ndarray) -> float:
        """Score an estimate of the truth."""
        return nmse_db(estimate[SCORED], self.truth[SCORED])


def _run(
    microphones: np.ndarray, targets: np.ndarray, audio: np.ndarray, rng: np.random.Generator
) -> Run:
    clean, truth = np.hsplit(audio, [len(microphones)])
    return Run(microphones, targets, clean, truth, rng.standard_normal(clean.shape))


def diffuse_runs(count: int, seed: int, samples: int = SAMPLES) -> Iterator[Run]:
    """Yield the ring and disc among 1000 independent sources at 5 m."""
    field = diffuse_field(Sound(seed=seed), np.zeros(3), 1000)
    transfer = field.transfer(np.vstack([RING, DISC]))
    for index in range(count):
        audio = field.render(transfer, 0, samples, index)
        yield _run(RING, DISC, audio, np.random.default_rng([seed, 10, index]))


def room_run(
    index: int, seed: int, samples: int = SAMPLES, signal: str = "noise", targets: np.ndarray = DISC
) -> Run:
    """Return the ring in the room, with a source 0.1 m or more from walls and 0.3 m from it."""
    rng = np.random.default_rng([seed, 11, index])
    source = np.array(ARRAY_IN_ROOM)
    while np.linalg.norm(source - ARRAY_IN_ROOM) < 0.3:
        source = rng.uniform(0.1, np.array(ROOM_SIZE) - 0.1)
    sound = Sound(signal=signal, seed=seed)
    field = response_field(sound, lambda p: room_responses(p + ARRAY_IN_ROOM, source, RATE))
    audio = field.render(field.transfer(np.vstack([RING, targets])), 0, samples, index)
    return _run(RING, targets, audio, rng)


def simulated_responses() -> Responses:
    """Return a stand-in for the measured data: its kind of geometry in the paper's room."""
    centre = (1.5, 1.8, 1.2)
    candidates, targets = sphere(310, 0.5, centre), line(152, (0.5, 1.8, 1.2), (2.5, 1.8, 1.2))
    responses = room_responses(np.vstack([candidates, targets]), np.array([2.3, 3.5, 1.6]), RATE)
    return Responses("simulated", candidates, targets, responses, RATE, MICROPHONES)


def along_line(data: Responses) -> np.ndarray:
    """Return where the candidates and then the targets lie along the targets' line, in metres."""
    direction = np.linalg.svd(data.targets - data.targets.mean(axis=0), full_matrices=False)[2][0]
    direction *= np.sign(direction[np.argmax(np.abs(direction))])
    return (np.vstack([data.candidates, data.targets]) - data.candidates.mean(axis=0)) @ direction


def measured_runs(data: Responses, count: int, seed: int) -> Iterator[Run]:
    """Yield noise played through the responses, each time at other microphones."""
    size = np.abs(data.responses).max(axis=1)
    # From just before the direct sound, for up to a second.
    start = max(int(np.argmax(size > 0.1 * size.max())) - data.sample_rate // 100, 0)
    responses = data.responses[start : start + data.sample_rate]
    responses = resample_poly(responses, RATE, data.sample_rate, axis=0)
    field = response_field(Sound(seed=seed), lambda _: responses, len(responses) / RATE)
    transfer, first = (
        field.transfer(np.vstack([data.candidates, data.targets])),
        len(data.candidates),
    )
    for index in range(count):
        rng = np.random.default_rng([seed, 12, index])
        chosen = np.sort(rng.choice(first, data.microphones, replace=False))
        columns = [*chosen, *range(first, first + len(data.targets))]
        audio = field.render(transfer[:, columns], 0, SAMPLES, index)
        yield _run(data.candidates[chosen], data.targets, audio, rng)
