"""Streams with loudspeakers: the output is O (y − G_m u) + G_e u."""

from typing import Any

import numpy as np

from sfr_ros.estimator.convolution.stream import Stream, dense_stream
from sfr_ros.estimator.model.loudspeakers import Loudspeakers
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError


class DrivenStream:
    """A filter with its input history. ``noise`` is the part that takes the noise alone."""

    def __init__(self, noise: Stream, loudspeakers: Loudspeakers | None) -> None:
        self.noise = noise
        self._loudspeakers = loudspeakers
        if loudspeakers:
            self._heard = dense_stream(loudspeakers.to_microphones)
            self._added = dense_stream(loudspeakers.to_output)

    def process(self, block: Any, drive: Any = None) -> np.ndarray:
        """Filter the next block: (N, microphones) in, (N, targets) out, for any N.

        With loudspeakers, ``drive`` is (N, loudspeakers): what they played, in full scale.
        The first block sets the precision. float32 takes the fast path, which the nodes use.
        Anything else is filtered in float64.
        """
        if self._loudspeakers is None:
            if drive is not None:
                raise SfrError("This filter takes no drive. Design it with loudspeakers and paths.")
            return self.noise.process(block)
        block = self.noise.checked(block)
        drive = np.asarray(drive)
        shape = len(block), len(self._loudspeakers.positions)
        if drive.shape != shape or drive.dtype.kind not in "fiu":
            raise SfrError(f"This filter needs the drive too: real numbers of shape {shape}.")
        drive = drive.astype(np.float32 if block.dtype == np.float32 else float)
        noise = block - self._heard.process(drive)
        return self.noise.process(noise) + self._added.process(drive)


class NoiseAlone:
    """Takes the loudspeakers' sound out of frames, by their (T, M, L) paths, if there are any."""

    def __init__(self, paths: np.ndarray | None) -> None:
        self.paths = paths
        self._stream = None if paths is None else dense_stream(paths)

    def process(self, frame: Block) -> np.ndarray:
        """Return the microphones of the next frame, less what the drive explains."""
        heard, drive = frame.split()
        if self.paths is None or self._stream is None:
            return heard
        if self.paths.shape[1:] != (heard.shape[1], drive.shape[1]):
            return heard
        played = np.nan_to_num(drive).clip(-1, 1).astype(np.float32)
        return heard - self._stream.process(played)
