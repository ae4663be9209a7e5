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


class Playing:
    """The sound of the loudspeakers at fixed points. Reading on from the last block is cheap."""

    def __init__(self, responses: np.ndarray) -> None:
        self.responses = responses
        self._stream: Stream | None = None
        self._next = 0

    def hear(self, first: int, count: int, played: np.ndarray) -> np.ndarray:
        """Return ``count`` samples from ``first``. ``played`` is the drive up to their end."""
        if self._stream is None or first != self._next:
            self._stream = dense_stream(self.responses)
            self._stream.process(played[:-count][-len(self.responses) :])
        self._next = first + count
        return self._stream.process(played[-count:])
