"""A filter that runs on an imperfect stream and can be replaced while it runs."""

from collections.abc import Collection

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.block import Block
from sfr_ros.core.errors import FrameError
from sfr_ros.core.stream.filter import Filter, fast_kernel
from sfr_ros.core.stream.history import PIECE, History
from sfr_ros.core.stream.kernels import Kernel
from sfr_ros.core.stream.streaming import dense_kernel, join, pieces

_LARGEST_ENERGY = limits.PRESSURE**2
#: Targets that are further apart than this many metres are other targets, not moved ones.
_FARTHEST_FADE = 0.25


class LiveFilter:
    """Applies the newest filter in float32, and knows when its output cannot be trusted.

    Missing and corrupt samples are taken as zero. An output block that any of them reaches
    has variance 1: no better than knowing nothing. So has one whose input does not move at all.
    """

    def __init__(self) -> None:
        self.filter: Filter | None = None
        #: Channels whose samples were not finite pressures in the latest block.
        self.corrupt: list[int] = []
        #: A filter and its expected error. Another thread may replace the pair at any time.
        self.expected: tuple[Filter, np.ndarray] | None = None
        #: The latest block's microphones, less the loudspeakers' sound, if the filter has any.
        self.noise: np.ndarray | None = None
        # The first holds that noise, and the second what the loudspeakers played.
        self._history = self._drive = History(0, 0, np.float32)
        self._kernel = Kernel(np.zeros((0, 2)), [])
        self._to_microphones: Kernel | None = None
        self._to_output: Kernel | None = None
        self._checked: object = None
        self._layout, self._energy = (0, 0, 0.0), 0.0
        self._still = False
        self._next = 0
        # For each channel, one past its latest missing or corrupt sample.
        self._invalid_until = np.zeros(0)
        self._latest_invalid = -np.inf
        self._fading: list[tuple[tuple[Kernel, Kernel | None], np.ndarray, np.ndarray]] = []

    def swap(self, fir: Filter, fade: int = 0) -> None:
        """Use ``fir`` from the next block on, fading in if its targets are near."""
        old, self.filter = self.filter, fir
        if old is not None and fade and _same_output(old, fir):
            self._fading.append(
                (
                    (self._kernel, self._to_output),
                    _variance_at(fir, old),
                    np.arange(fade, 0, -1) / (fade + 1),
                )
            )
        else:
            self._fading = []
        self._kernel = fast_kernel(fir)
        self._used, self._reach = np.unique(fir.samples[:, 1]), fir.window
        self._to_microphones = self._to_output = None
        if speakers := fir.loudspeakers:
            self._to_microphones = dense_kernel(speakers.to_microphones, np.float32)
            self._to_output = dense_kernel(speakers.to_output, np.float32)
            self._reach += max(len(speakers.to_microphones), len(speakers.to_output))
            self._used = np.r_[
                self._used, len(fir.microphones) + np.arange(len(speakers.positions))
            ]
        if bool(speakers) != bool(old and old.loudspeakers) and self._drive.buffer.any():
            # The history still has their sound in it, or lacks it.
            self.invalidate(self._next)
        self._marked = np.ones_like(fir.variance)

    def invalidate(self, until: int, channels: Collection[int] | None = None) -> None:
        """Count the samples before ``until`` as missing, on some channels or on all."""
        rows = (
            slice(None)
            if channels is None
            else [c for c in channels if c < len(self._invalid_until)]
        )
        self._invalid_until[rows] = np.maximum(self._invalid_until[rows], until)
        self._latest_invalid = max(self._latest_invalid, until)

    def check(self, block: Block) -> None:
        """Raise ``FrameError`` for a block that ``process`` cannot take."""
        # Most blocks are like the last one that passed.
        if (
            kind := (block.audio.shape, block.loudspeakers, block.sample_rate, self.filter)
        ) != self._checked:
            if self.filter is not None:
                _check_fits(block, self.filter)
            elif block.audio.shape[1] > limits.MICROPHONES:
                raise FrameError("too_large", f"The limit is {limits.MICROPHONES} channels.")
            self._checked = kind

    def process(self, block: Block) -> Block | None:
        """Return the estimate for a checked block. With no filter yet, only remember the block."""
        fir, first, signal = self.filter, block.first_sample, self._admit(block)
        if fir is None:
            for piece in pieces(signal):
                self._push(piece)
            return None
        usual = first - self._reach >= self._latest_invalid and not self._fading
        variance = (
            self._marked if self._still else fir.variance if usual else self._variance(fir, first)
        )
        short = signal.shape[1] <= PIECE
        output = self._filter(signal) if short else join([self._filter(p) for p in pieces(signal)])
        stamp = block.time_of(first + fir.horizon) if fir.horizon else block.stamp
        known = self.expected
        expected = known[1] if known and known[0] is fir else self._carried_over(fir)
        if variance is self._marked:
            expected = np.maximum(expected, 1)
        where = block.frame_id, fir.targets
        return Block(output.T, fir.sample_rate, first, stamp, *where, variance, expected)

    def _carried_over(self, fir: Filter) -> np.ndarray:
        """Until a new filter is judged, the sound is still as hard as it was for the last one."""
        known = self.expected
        if known is None or len(known[1]) != len(fir.targets):
            return fir.variance
        return known[1] if known[0] is fir else np.maximum(known[1], fir.variance)

    def _filter(self, piece: np.ndarray) -> np.ndarray:
        self._push(piece)
        output = self._apply(self._kernel, self._to_output)
        return self._fade(output) if self._fading else output

    def _push(self, piece: np.ndarray) -> None:
        if count := self._drive.channels:
            self._drive.push(piece[-count:])
            piece = piece[:-count]
            if self._to_microphones:
                piece = piece - self._to_microphones.apply(self._drive)
                self.noise = piece.T if self.noise is None else np.vstack([self.noise, piece.T])
        self._history.push(piece)

    def _apply(self, kernel: Kernel, of_drive: Kernel | None) -> np.ndarray:
        output = kernel.apply(self._history)
        return output + of_drive.apply(self._drive) if of_drive else output

    def _admit(self, block: Block) -> np.ndarray:
        """Make the history fit ``block``, and return its samples with the corrupt ones zeroed."""
        signal, first = block.audio.T, block.first_sample
        layout = len(signal), block.loudspeakers, block.sample_rate
        changed, self.noise = layout != self._layout, None
        if changed:
            # As deep as any window, so that a swap to a longer one finds its past.
            self._history = History(len(signal) - layout[1], limits.WINDOW - 1, np.float32)
            self._drive, self._layout = History(layout[1], limits.WINDOW - 1, np.float32), layout
        if changed or first != self._next:
            self._history.clear()
            self._drive.clear()
            # Before sample 0 there is nothing to have missed.
            self._latest_invalid = first or -np.inf
            self._invalid_until = np.full(len(signal), self._latest_invalid, float)
        self._next = first + signal.shape[1]
        self.corrupt = []
        # One product finds NaN, infinity and absurd values alike, far quicker than a maximum.
        flat = signal.ravel()
        energy = np.vdot(flat, flat) if flat.dtype.kind == "f" else np.inf
        # A stuck input repeats its energy, which is a cheap first test.
        self._still = not energy or (energy == self._energy and _constant(signal))
        self._energy = energy
        if block.loudspeakers:
            self._still = (
                not np.ptp(signal[: -block.loudspeakers], axis=1).any() and signal.shape[1] > 4
            )
        if not energy < _LARGEST_ENERGY:
            sound = np.abs(signal, dtype=float) < limits.PRESSURE
            self.corrupt = np.flatnonzero(~sound.all(axis=1)).tolist()
            self.invalidate(block.end, self.corrupt)
            signal = np.where(sound, signal, 0)
        return signal

    def _variance(self, fir: Filter, first: int) -> np.ndarray:
        oldest = first - self._reach + 1
        if oldest < self._latest_invalid and (
            self._fading or oldest < self._invalid_until[self._used].max()
        ):
            return self._marked
        variance = fir.variance
        for _, earlier, _ in self._fading:
            variance = np.maximum(variance, earlier)
        return variance

    def _fade(self, newest: np.ndarray) -> np.ndarray:
        """Mix in the outgoing filters. Each fades into the next, so swaps may overlap."""
        count = newest.shape[1]
        outputs = [self._apply(*kernels) for kernels, _, _ in self._fading] + [newest]
        mixed = outputs[0]
        for (_, _, ramp), output in zip(self._fading, outputs[1:], strict=True):
            n = min(count, len(ramp))
            output[:, :n] += ramp[:n] * (mixed[:, :n] - output[:, :n])
            mixed = output
        self._fading = [(k, v, ramp[count:]) for k, v, ramp in self._fading if len(ramp) > count]
        return mixed


def _constant(signal: np.ndarray) -> bool:
    return signal.shape[1] > 4 and bool((signal == signal[:, :1]).all())


def _drives(fir: Filter) -> int:
    return len(fir.loudspeakers.positions) if fir.loudspeakers else 0


def _same_output(old: Filter, new: Filter) -> bool:
    return (
        (old.horizon, old.sample_rate) == (new.horizon, new.sample_rate)
        and len(old.microphones) == len(new.microphones)
        and _drives(old) == _drives(new)
        and old.targets.shape == new.targets.shape
        and np.abs(old.targets - new.targets).max() <= _FARTHEST_FADE
    )


def _variance_at(new: Filter, old: Filter) -> np.ndarray:
    """Return the variance of the old filter's output, taken as an estimate at the new targets."""
    turns = (
        np.linalg.norm(new.targets - old.targets, axis=1)
        * np.mean(new.band)
        / new.acoustics.propagation.speed_of_sound
    )
    # In a diffuse field, two points differ by 2 (1 − sin(kd) / kd). Only a marked block has 1.
    return np.maximum(np.minimum(old.variance + 2 * (1 - np.sinc(2 * turns)), 0.99), old.variance)


def _check_fits(block: Block, fir: Filter) -> None:
    count, channels = block.split()[0].shape
    if _drives(fir) not in (0, block.loudspeakers):
        raise FrameError(
            "wrong_channels",
            f"Frames have {block.loudspeakers} loudspeakers, but the filter is for {_drives(fir)}. "
            "Give the driver and the filter the same geometry.loudspeakers.",
        )
    if channels != len(fir.microphones):
        raise FrameError(
            "wrong_channels",
            f"Frames have {channels} channels, but the filter is for {len(fir.microphones)} "
            "microphones. Give the driver and the filter the same geometry.microphones.",
        )
    # A cloud holds the rate as float32.
    if abs(block.sample_rate - fir.sample_rate) > 1e-6 * fir.sample_rate:
        raise FrameError(
            "wrong_rate",
            f"Frames have a sample rate of {block.sample_rate:g} Hz, but the filter is for "
            f"{fir.sample_rate:g} Hz. Give the driver and the filter the same sample_rate.",
        )
    if count * len(fir.targets) > limits.CLOUD_VALUES:
        raise FrameError(
            "too_large",
            f"Blocks of {count} samples at {len(fir.targets)} targets pass the limit of "
            f"{limits.CLOUD_VALUES:,} values a message. Lower block_size, or use slices.",
        )
