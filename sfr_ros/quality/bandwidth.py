"""How much of a source's sound lies above what a lower sample rate can hold."""

import numpy as np

from sfr_ros.util.spectra import adjoint, hann, stft

#: A few frames of a few channels in each stretch tell enough.
_FRAME = 256
_FRAMES_PER_STRETCH = 4
_MAX_CHANNELS = 8
#: The share is worth a word from here on, once this many stretches have been heard.
_NOTABLE_SHARE = 0.25
_MIN_STRETCHES = 4
#: Hiss is white, and at most this many times the weakest pattern in any of this many bands.
_HISS_ALLOWANCE = 3.0
_BANDS = 16


class BandwidthMeter:
    """Sums the cross-spectra of a source. One thread may add while another asks."""

    def __init__(self, source_rate: float, sample_rate: float) -> None:
        self._source_rate = source_rate
        self._sample_rate = sample_rate
        self._cross: np.ndarray | None = None
        self._stretches = 0

    def add(self, audio: np.ndarray) -> None:
        """Take a stretch of finite (samples, channels) audio."""
        if len(audio) < _FRAME:
            return
        audio = audio[:, :_MAX_CHANNELS]
        starts = np.linspace(0, len(audio) - _FRAME, _FRAMES_PER_STRETCH).astype(int)
        # The first two bins hold any DC offset, which is no sound.
        frames = stft(audio - audio[0], starts, hann(_FRAME), bins=slice(2, None))
        cross = frames @ adjoint(frames)
        is_alike = self._cross is not None and self._cross.shape == cross.shape
        self._cross = self._cross + cross if is_alike else cross
        self._stretches += 1

    def warning(self) -> str | None:
        """Return a sentence if much of the sound, less the microphones' hiss, is lost."""
        cross = self._cross
        if cross is None or self._stretches < _MIN_STRETCHES:
            return None
        bands = np.array([part.mean(axis=0) for part in np.array_split(cross, _BANDS)])
        # A converter's own low-pass empties the top bands, so they say nothing of the hiss.
        hiss = _HISS_ALLOWANCE * np.linalg.eigvalsh(bands[: _BANDS * 3 // 4])[:, 0].min()
        power = np.einsum("fmm->f", cross).real / cross.shape[1]
        is_lost = np.fft.rfftfreq(_FRAME, 1 / self._source_rate)[2:] > self._sample_rate / 2
        lost, kept = (np.maximum(np.sum(power[side] - hiss), 0) for side in (is_lost, ~is_lost))
        if lost <= _NOTABLE_SHARE * (lost + kept):
            return None
        return (
            f"About {round(lost / (lost + kept), 1):.0%} of the sound lies above "
            f"{self._sample_rate / 2:g} Hz, which a sample_rate of {self._sample_rate:g} Hz "
            f"cannot hold. To keep it, raise sample_rate to at most {self._source_rate:g}."
        )
