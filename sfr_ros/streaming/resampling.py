"""A streaming polyphase resampler that keeps the sound, and holds it for at most 2 ms."""

import math

import numpy as np

from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError

#: Output samples computed at a time, so that memory stays flat.
_PIECE = 1024
_HIGHEST_RATE = 1e6
#: Up to this share of the lower rate, the response is flat and nothing aliases.
FLAT_SHARE = 0.4
#: Half of the filter lasts at most this long, and spans this many samples of the lower rate. The
#: least is what 50 dB of rejection takes, so below 4 kHz the filter is longer.
_MAX_HOLD_SECONDS = 0.002
_MIN_HALF_SPAN, _MAX_HALF_SPAN = 8.0, 16.0
_MAX_REJECTION_DB = 80.0


def check_rates(rate_in: float, rate_out: float, top: float) -> None:
    """Refuse a conversion that cannot be made, or a source that holds nothing at ``top`` Hz."""
    if top > rate_in / 2:
        raise SfrError(
            f"The source runs at {rate_in:g} Hz, so it holds nothing at {top:g} Hz. "
            "Lower the band, or record at a higher rate."
        )
    if rate_in % 1 or rate_out % 1 or rate_in > _HIGHEST_RATE:
        raise SfrError(
            f"Cannot convert {rate_in:g} Hz to {rate_out:g} Hz. Use whole rates up to 1 MHz."
        )


class Resampler:
    """Converts a stream of blocks to another rate, with no shift in time.

    Output sample n is the signal at n / ``rate_out`` seconds. It is ready ``delay`` seconds
    after that time. Samples that a gap reaches are left out, so the gap grows a little. ``top`` is
    the highest frequency that the source must hold, in Hz.
    """

    def __init__(self, rate_in: float, rate_out: float, top: float = 0.0) -> None:
        check_rates(rate_in, rate_out, top)
        self._rate = rate_out
        common = math.gcd(int(rate_in), int(rate_out))
        self._up = int(rate_out) // common
        self._down = int(rate_in) // common
        self._taps = _low_pass(rate_in, rate_out, self._up)
        self._half = self._taps.shape[1] // 2
        self.delay = self._half / rate_in
        self._held: Block | None = None
        self._next = 0

    def process(self, block: Block) -> Block:
        """Return the output that ``block`` completes, which may be empty."""
        past = self._past(block)
        audio = np.concatenate([past, block.audio], dtype=np.float32)
        oldest = block.first_sample - len(past)
        whole = block._replace(audio=audio, first_sample=oldest, stamp=block.time_of(oldest))
        self._held = whole.part(max(len(audio) - 2 * self._half, 0))
        first = self._next
        stop = max(self._outputs_before(block.end - self._half), first)
        self._next = stop
        output = np.empty((stop - first, audio.shape[1]), np.float32)
        for start in range(first, stop, _PIECE):
            index = np.arange(start, min(start + _PIECE, stop), dtype=np.int64)
            centre, phase = np.divmod(index * self._down, self._up)
            windows = np.lib.stride_tricks.sliding_window_view(audio, 2 * self._half, axis=0)
            chosen = windows[centre + 1 - self._half - oldest]
            output[index - first] = (chosen @ self._taps[phase])[:, :, 0]
        stamp = block.time_of(first * self._down / self._up)
        return block._replace(audio=output, sample_rate=self._rate, first_sample=first, stamp=stamp)

    def flush(self) -> list[Block]:
        """Return the last samples of a stream that has ended."""
        if self._held is None:
            return []
        end = self._held.part(len(self._held.audio))
        last = self.process(end._replace(audio=self._silence(end)))
        self._held = None
        return [last]

    def _past(self, block: Block) -> np.ndarray:
        """Return the input before ``block``. After a break, also move on to the next output."""
        if self._held is not None and self._held.end == block.first_sample:
            return self._held.audio
        if block.first_sample == 0:
            self._next = 0
            return self._silence(block)
        self._next = self._outputs_before(block.first_sample + self._half)
        return block.audio[:0]

    def _silence(self, block: Block) -> np.ndarray:
        return np.zeros((self._half, block.audio.shape[1]), np.float32)

    def _outputs_before(self, sample: int) -> int:
        return -(-sample * self._up // self._down)


def _low_pass(rate_in: float, rate_out: float, phases: int) -> np.ndarray:
    """Return a windowed sinc for each phase, shape (phases, taps, 1)."""
    low = min(rate_in, rate_out)
    seconds = np.clip(_MAX_HOLD_SECONDS, _MIN_HALF_SPAN / low, _MAX_HALF_SPAN / low)
    half = math.floor(seconds * rate_in + 1e-9)
    # The cutoff is at Nyquist, where what is lost and what aliases add up to least.
    # By Kaiser's formulas, the length gives this rejection over the widest transition allowed.
    radians = 2 * np.pi * (1 - 2 * FLAT_SHARE) * low / rate_in
    rejection_db = min(7.95 + 2.285 * radians * 2 * half, _MAX_REJECTION_DB)
    beta = 0.1102 * (rejection_db - 8.7)
    time = np.arange(1 - half, half + 1) - np.arange(phases)[:, None] / phases
    window = np.i0(beta * np.sqrt(1 - (time / half) ** 2))
    taps = window * np.sinc(low / rate_in * time)
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)[:, :, None]
