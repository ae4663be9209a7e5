"""A streaming polyphase resampler that is only as long as the band needs."""

import math

import numpy as np

from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError

_ATTENUATION_DB = 80
_PIECE = 1024


class Resampler:
    """Converts a stream of blocks to another rate, with no shift in time.

    Output sample n is the signal at n / ``rate_out`` seconds. It is ready ``delay`` seconds
    after that time. The filter is flat up to ``top`` Hz and may roll off from there to Nyquist,
    which keeps it short. Samples that a gap reaches are left out, so the gap grows a little.
    """

    def __init__(self, rate_in: float, rate_out: float, top: float) -> None:
        low = min(rate_in, rate_out)
        if top > rate_in / 2:
            raise SfrError(
                f"The source runs at {rate_in:g} Hz, so it holds nothing at {top:g} Hz. "
                "Lower the band, or record at a higher rate."
            )
        if rate_in % 1 or rate_out % 1 or rate_in > 1e6:
            raise SfrError(
                f"Cannot convert {rate_in:g} Hz to {rate_out:g} Hz. Use whole rates up to 1 MHz."
            )
        self._rate = rate_out
        common = math.gcd(int(rate_in), int(rate_out))
        self._up, self._down = int(rate_out) // common, int(rate_in) // common
        passband = min(top, 0.45 * low)
        stopband = max(0.5 * low, passband + 0.1 * low)
        # Kaiser's estimates of the length and the shape.
        length = (_ATTENUATION_DB - 7.95) / (2.285 * 2 * np.pi * (stopband - passband) / rate_in)
        self._half = math.ceil(length / 2) + 1
        self.delay = self._half / rate_in
        time = np.arange(1 - self._half, self._half + 1) - np.arange(self._up)[:, None] / self._up
        window = np.i0(0.1102 * (_ATTENUATION_DB - 8.7) * np.sqrt(1 - (time / self._half) ** 2))
        taps = window * np.sinc((passband + stopband) / rate_in * time)
        self._taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)[:, :, None]
        self._held: Block | None = None
        self._next = 0

    def process(self, block: Block) -> Block:
        """Return the output that ``block`` completes, which may be empty."""
        held = self._held
        if held is not None and held.end == block.first_sample:
            past = held.audio
        elif block.first_sample == 0:
            past, self._next = np.zeros((self._half, block.audio.shape[1]), np.float32), 0
        else:
            past, self._next = (
                block.audio[:0],
                self._outputs_before(block.first_sample + self._half),
            )
        audio = np.concatenate([past, block.audio], dtype=np.float32)
        whole = block._replace(audio=audio, first_sample=block.first_sample - len(past))
        whole = whole._replace(stamp=block.time_of(whole.first_sample))
        self._held = whole.part(max(len(audio) - 2 * self._half, 0))
        first, stop = self._next, max(self._outputs_before(block.end - self._half), self._next)
        self._next = stop
        output = np.empty((stop - first, audio.shape[1]), np.float32)
        for start in range(first, stop, _PIECE):
            index = np.arange(start, min(start + _PIECE, stop), dtype=np.int64)
            centre, phase = np.divmod(index * self._down, self._up)
            windows = np.lib.stride_tricks.sliding_window_view(audio, 2 * self._half, axis=0)
            chosen = windows[centre + 1 - self._half - whole.first_sample]
            output[index - first] = (chosen @ self._taps[phase])[:, :, 0]
        stamp = block.time_of(first * self._down / self._up)
        return block._replace(audio=output, sample_rate=self._rate, first_sample=first, stamp=stamp)

    def flush(self) -> list[Block]:
        """Return the last samples of a stream that has ended."""
        if self._held is None:
            return []
        end = self._held.part(len(self._held.audio))
        last = self.process(end._replace(audio=np.zeros((self._half, end.audio.shape[1]), "f4")))
        self._held = None
        return [last]

    def _outputs_before(self, sample: int) -> int:
        return -(-sample * self._up // self._down)
