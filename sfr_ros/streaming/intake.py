"""The input of a live filter: its history, and which of its samples cannot be trusted."""

from collections.abc import Collection

import numpy as np

from sfr_ros.estimator.convolution.history import History
from sfr_ros.estimator.model.loudspeakers import longest_path
from sfr_ros.util import limits
from sfr_ros.util.block import Block

_LARGEST_ENERGY = limits.PRESSURE**2
#: A block of up to this many samples may be constant by chance.
_CONSTANT_BY_CHANCE = 4


class Validity:
    """For each channel, where its latest missing or corrupt sample ends."""

    def __init__(self, channels: int = 0, first_sample: int = 0) -> None:
        #: One past the latest such sample of any channel. Before sample 0 nothing was missed.
        self.latest: float = first_sample or -np.inf
        self._until = np.full(channels, self.latest, float)

    def invalidate(self, until: int, channels: Collection[int] | None = None) -> None:
        """Count the samples before ``until`` as missing, on some channels or on all."""
        if channels is None:
            channels = range(len(self._until))
        rows = [channel for channel in channels if channel < len(self._until)]
        self._until[rows] = np.maximum(self._until[rows], until)
        self.latest = max(self.latest, until)

    def spoils(self, oldest: int, channels: np.ndarray) -> bool:
        """Whether any of these channels lacks a sample from ``oldest`` on."""
        return oldest < self.latest and oldest < self._until[channels].max()


class Intake:
    """Takes the blocks of an imperfect stream. Missing and corrupt samples become zero."""

    def __init__(self) -> None:
        #: The microphones, less any loudspeakers' sound that the filter knows of.
        self.noise = History(0, 0, np.float32)
        #: What the loudspeakers played.
        self.drive = History(0, 0, np.float32)
        self.validity = Validity()
        self.next_sample = 0
        #: Channels whose samples were not finite pressures in the latest block.
        self.corrupt: list[int] = []
        #: Whether no microphone moved at all in the latest block.
        self.still = False
        self._layout = (0, 0, 0.0)
        self._energy = 0.0

    def admit(self, block: Block) -> np.ndarray:
        """Make the histories fit ``block``, and return its sound as (channels, samples)."""
        signal = block.audio.T
        layout = len(signal), block.loudspeakers, block.sample_rate
        if layout != self._layout:
            self._layout = layout
            # As deep as any window, so that a swap to a longer one finds its past.
            self.noise = History(len(signal) - block.loudspeakers, limits.WINDOW - 1, np.float32)
            self.drive = History(block.loudspeakers, longest_path(block.sample_rate), np.float32)
            self._start_at(block)
        elif block.first_sample != self.next_sample:
            self._start_at(block)
        self.next_sample = block.first_sample + signal.shape[1]

        # One product finds NaN, infinity and absurd values alike, far quicker than a maximum.
        flat = signal.ravel()
        energy = np.vdot(flat, flat) if flat.dtype.kind == "f" else np.inf
        if block.loudspeakers:
            self.still = _constant(signal[: -block.loudspeakers])
        else:
            # A stuck input repeats its energy, which is a cheap first test.
            self.still = not energy or (energy == self._energy and _constant(signal))
        self._energy = energy
        self.corrupt = []
        if energy < _LARGEST_ENERGY:
            return signal
        sound = np.abs(signal, dtype=float) < limits.PRESSURE
        self.corrupt = np.flatnonzero(~sound.all(axis=1)).tolist()
        self.validity.invalidate(block.end, self.corrupt)
        return np.where(sound, signal, 0)

    def _start_at(self, block: Block) -> None:
        self.noise.clear()
        self.drive.clear()
        self.validity = Validity(block.audio.shape[1], block.first_sample)


def _constant(signal: np.ndarray) -> bool:
    return signal.shape[1] > _CONSTANT_BY_CHANCE and bool((signal == signal[:, :1]).all())
