"""Simulated loudspeakers: point sources behind a converter."""

from collections.abc import Callable

import numpy as np

from sfr_ros.estimator.convolution.stream import Stream, dense_stream
from sfr_ros.sources.simulated.room import DRY_SECONDS
from sfr_ros.util import limits

#: A loudspeaker gives this many pascals at 1 m at full scale.
PASCALS = 0.5
#: The samples of the round trip, unless another is set.
LATENCY = 16
#: Next to nothing is heard more than this many samples before the round trip is over.
RINGING = 4
#: This many lags of a response are applied at each turn of a closed loop.
_EARLY_LAGS = 128

#: Maps (one source, frequencies) to the (frequencies, points) pressure, 1/4π at 1 m in open air.
Transfer = Callable[[np.ndarray, np.ndarray], np.ndarray]


def loudspeaker_responses(
    transfer: Transfer,
    positions: np.ndarray,
    sample_rate: float,
    latency: float = LATENCY,
    seconds: float = DRY_SECONDS,
) -> np.ndarray:
    """Return the (lags, points, L) impulse responses. ``transfer`` lasts for ``seconds``."""
    lags = 2 * min(
        round((seconds * sample_rate + max(latency - LATENCY, 0)) / 2), limits.WINDOW // 2
    )
    hertz = np.fft.rfftfreq(lags) * sample_rate
    spectra = np.stack([transfer(source, hertz).T for source in positions], axis=1)
    return np.ascontiguousarray(np.moveaxis(through_converter(spectra, latency), 2, 0))


def through_converter(spectra: np.ndarray, latency: float) -> np.ndarray:
    """Return the impulse responses from the drive, given a ``Transfer`` along the last axis."""
    cycles = np.linspace(0, 0.5, spectra.shape[-1])
    # The roll-off toward Nyquist keeps a fractional delay short.
    shape = np.cos(np.pi / 2 * np.clip(cycles / 0.25 - 1, 0, 1)) ** 2
    converter = 4 * np.pi * PASCALS * shape * np.exp(-2j * np.pi * cycles * latency)
    return np.fft.irfft(spectra * converter)


class _SplitStream:
    """Long responses, for a closed loop that asks for a few samples at a time.

    All but the early lags act on drive of some turns ago, so their sound is worked out ahead.
    """

    def __init__(self, responses: np.ndarray) -> None:
        self._early = dense_stream(responses[:_EARLY_LAGS])
        self._late = dense_stream(responses[_EARLY_LAGS:])
        # The drive that the late lags have yet to take, and their sound from the next sample on.
        self._waiting = np.zeros((0, responses.shape[2]), np.float32)
        self._ahead = np.zeros((_EARLY_LAGS, responses.shape[1]), np.float32)

    def process(self, drive: np.ndarray) -> np.ndarray:
        self._waiting = np.concatenate([self._waiting, drive])
        while len(self._waiting) >= _EARLY_LAGS:
            taken, self._waiting = np.split(self._waiting, [_EARLY_LAGS])
            self._ahead = np.concatenate([self._ahead, self._late.process(taken)])
        late, self._ahead = self._ahead[: len(drive)], self._ahead[len(drive) :]
        return self._early.process(drive) + late


class Playing:
    """The sound of the loudspeakers at fixed points. Reading on from the last block is cheap."""

    def __init__(self, responses: np.ndarray) -> None:
        self.responses = responses
        self._stream: Stream | _SplitStream | None = None
        self._next = 0

    def hear(self, first: int, count: int, played: np.ndarray) -> np.ndarray:
        """Return ``count`` samples from ``first``. ``played`` is the drive up to their end."""
        if self._stream is None or first != self._next:
            is_worth_splitting = count < _EARLY_LAGS < len(self.responses)
            self._stream = (_SplitStream if is_worth_splitting else dense_stream)(self.responses)
            self._stream.process(played[:-count][-len(self.responses) :])
        self._next = first + count
        return self._stream.process(played[-count:])
