"""A filter that runs on an imperfect stream and can be replaced while it runs."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.convolution.history import PIECE
from sfr_ros.estimator.convolution.kernels import Kernel
from sfr_ros.estimator.convolution.stream import dense_kernel, join, pieces
from sfr_ros.estimator.filter import Filter, fast_kernel, loudspeaker_count
from sfr_ros.streaming.frame_checks import check_frame
from sfr_ros.streaming.intake import Intake
from sfr_ros.util.block import Block

#: Targets that are further apart than this many metres are other targets, not moved ones.
_FARTHEST_FADE = 0.25
#: The most variance that a fade may claim, since 1 marks a block as unusable.
_MOST_UNMARKED = 0.99


class Expected(NamedTuple):
    """The (P,) error that a filter was last judged to make."""

    filter: Filter
    error: np.ndarray


class _Running:
    """One filter's kernels, and how much of the input they read."""

    def __init__(self, fir: Filter) -> None:
        self.filter = fir
        self.of_noise = fast_kernel(fir)
        self.to_microphones: Kernel | None = None
        self.to_output: Kernel | None = None
        #: The channels, and the samples of their past, that reach the output.
        self.channels = np.unique(fir.samples[:, 1])
        self.reach = fir.window
        #: The variance of a block that cannot be trusted.
        self.marked = np.ones_like(fir.variance)
        if speakers := fir.loudspeakers:
            self.to_microphones = dense_kernel(speakers.to_microphones, np.float32)
            self.to_output = dense_kernel(speakers.to_output, np.float32)
            drives = len(fir.microphones) + np.arange(len(speakers.positions))
            self.channels = np.concatenate([self.channels, drives])
            self.reach += max(len(speakers.to_microphones), len(speakers.to_output))

    def output(self, intake: Intake) -> np.ndarray:
        """Return O (y − G_m u) + G_e u for the newest piece."""
        output = self.of_noise.apply(intake.noise)
        return output + self.to_output.apply(intake.drive) if self.to_output else output


class _Fade(NamedTuple):
    """An outgoing filter, its variance at the new targets, and its weight at each coming sample."""

    outgoing: _Running
    variance: np.ndarray
    ramp: np.ndarray


class LiveFilter:
    """Applies the newest filter in float32, and knows when its output cannot be trusted.

    Missing and corrupt samples are taken as zero. An output block that any of them reaches
    has variance 1: no better than knowing nothing. So has one whose input does not move at all.
    """

    def __init__(self) -> None:
        #: Another thread may replace this at any time.
        self.expected: Expected | None = None
        #: The latest block's microphones, less the loudspeakers' sound, if the filter has any.
        self.noise: np.ndarray | None = None
        self._intake = Intake()
        self._running: _Running | None = None
        self._fades: list[_Fade] = []
        self._last_checked: object = None

    @property
    def filter(self) -> Filter | None:
        """The newest filter."""
        return self._running.filter if self._running else None

    @property
    def corrupt(self) -> list[int]:
        """The channels whose samples were not finite pressures in the latest block."""
        return self._intake.corrupt

    def swap(self, fir: Filter, fade: int = 0) -> None:
        """Use ``fir`` from the next block on, fading in if its targets are near."""
        old = self._running
        self._running = _Running(fir)
        if old and fade and _same_output(old.filter, fir):
            ramp = np.arange(fade, 0, -1) / (fade + 1)
            self._fades.append(_Fade(old, _variance_at(fir, old.filter), ramp))
        else:
            self._fades = []
        knew_loudspeakers = bool(old and old.filter.loudspeakers)
        if bool(fir.loudspeakers) != knew_loudspeakers and self._intake.drive.buffer.any():
            # The history still has their sound in it, or lacks it.
            self.invalidate(self._intake.next_sample)

    def invalidate(self, until: int, channels: Collection[int] | None = None) -> None:
        """Count the samples before ``until`` as missing, on some channels or on all."""
        self._intake.validity.invalidate(until, channels)

    def check(self, block: Block) -> None:
        """Raise ``FrameError`` for a block that ``process`` cannot take."""
        # Most blocks are like the last one that passed.
        kind = block.audio.shape, block.loudspeakers, block.sample_rate, self._running
        if kind != self._last_checked:
            check_frame(block, self.filter)
            self._last_checked = kind

    def process(self, block: Block) -> Block | None:
        """Return the estimate for a checked block. With no filter yet, only remember the block."""
        running = self._running
        signal = self._intake.admit(block)
        self.noise = None
        if running is None:
            for piece in pieces(signal):
                self._push(piece, None)
            return None
        fir = running.filter
        first = block.first_sample
        variance = self._variance(running, first)
        if signal.shape[1] <= PIECE:
            output = self._filter(signal, running)
        else:
            output = join([self._filter(piece, running) for piece in pieces(signal)])
        expected = self._expected_error(running)
        if variance is running.marked:
            expected = np.maximum(expected, 1)
        stamp = block.time_of(first + fir.horizon) if fir.horizon else block.stamp
        return Block(
            output.T, fir.sample_rate, first, stamp, block.frame_id, fir.targets, variance, expected
        )

    def _variance(self, running: _Running, first: int) -> np.ndarray:
        if self._intake.still:
            return running.marked
        validity = self._intake.validity
        oldest = first - running.reach + 1
        # An outgoing filter may read any channel.
        if oldest < validity.latest and (self._fades or validity.spoils(oldest, running.channels)):
            return running.marked
        variance = running.filter.variance
        for fade in self._fades:
            variance = np.maximum(variance, fade.variance)
        return variance

    def _expected_error(self, running: _Running) -> np.ndarray:
        fir, known = running.filter, self.expected
        if known is None or len(known.error) != len(fir.targets):
            # Nothing is known of this sound yet, and the model's figure would flatter it.
            return running.marked
        if known.filter is fir:
            return known.error
        # Until a new filter is judged, the sound is still as hard as it was for the last one.
        return np.maximum(known.error, fir.variance)

    def _filter(self, piece: np.ndarray, running: _Running) -> np.ndarray:
        self._push(piece, running.to_microphones)
        output = running.output(self._intake)
        return self._fade_into(output) if self._fades else output

    def _push(self, piece: np.ndarray, to_microphones: Kernel | None) -> None:
        intake = self._intake
        if drives := intake.drive.channels:
            intake.drive.push(piece[-drives:])
            piece = piece[:-drives]
            if to_microphones:
                piece = piece - to_microphones.apply(intake.drive)
                self.noise = piece.T if self.noise is None else np.vstack([self.noise, piece.T])
        intake.noise.push(piece)

    def _fade_into(self, newest: np.ndarray) -> np.ndarray:
        """Mix in the outgoing filters. Each fades into the next, so swaps may overlap."""
        count = newest.shape[1]
        mixed, *later = [fade.outgoing.output(self._intake) for fade in self._fades] + [newest]
        for fade, output in zip(self._fades, later, strict=True):
            n = min(count, len(fade.ramp))
            output[:, :n] += fade.ramp[:n] * (mixed[:, :n] - output[:, :n])
            mixed = output
        unfinished = [fade for fade in self._fades if len(fade.ramp) > count]
        self._fades = [fade._replace(ramp=fade.ramp[count:]) for fade in unfinished]
        return mixed


def _same_output(old: Filter, new: Filter) -> bool:
    return (
        old.horizon == new.horizon
        and old.sample_rate == new.sample_rate
        and len(old.microphones) == len(new.microphones)
        and loudspeaker_count(old) == loudspeaker_count(new)
        and old.targets.shape == new.targets.shape
        and np.abs(old.targets - new.targets).max() <= _FARTHEST_FADE
    )


def _variance_at(new: Filter, old: Filter) -> np.ndarray:
    """Return the variance of the old filter's output, taken as an estimate at the new targets."""
    moved = np.linalg.norm(new.targets - old.targets, axis=1)
    wavelengths = moved * np.mean(new.band) / new.acoustics.propagation.speed_of_sound
    # In a diffuse field, two points differ by 2 (1 − sin(kd) / kd).
    difference = 2 * (1 - np.sinc(2 * wavelengths))
    return np.maximum(np.minimum(old.variance + difference, _MOST_UNMARKED), old.variance)
