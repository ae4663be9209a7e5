"""Relative gain and polarity of each channel, from ordinary sound and the field model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sfr_ros.estimator.model.array import Array, as_array
from sfr_ros.estimator.model.field_fit import FieldFit
from sfr_ros.quality.channels.check import check_channels
from sfr_ros.quality.channels.findings import Fault, describe_finding
from sfr_ros.quality.channels.gains import fit_gains
from sfr_ros.util.errors import SfrError
from sfr_ros.util.spectra import analyse, as_recording

LEAST_SECONDS = 0.25
_FRAME_SECONDS = 0.128
#: Gains that were fitted in spite of these would be wrong.
_UNFIT_FOR_CALIBRATION = (Fault.SILENT, Fault.DEAD, Fault.NOISY)


def calibrate(
    recording: Any,
    microphones: Any,
    sample_rate: float = 8000,
    *,
    band: tuple[float, float] = (70, 1000),
    speed_of_sound: float = 343.0,
    body: str | None = None,
) -> np.ndarray:
    """Return the (M,) factors to multiply the channels by, so that they agree.

    Their median size is 1, and an inverted channel's is negative.

    Args:
        recording: (samples, M), a few seconds of sound from a metre away or more.
        microphones: (M, 3) in metres.
        sample_rate: of the recording, in Hz.
        band: the frequencies to use, in Hz.
        speed_of_sound: in m/s.
        body: such as "rigid_sphere(radius=0.09, center=[0, 0, 0])", if one was there.
    """
    array = as_array(microphones, sample_rate, band, speed_of_sound, body)
    audio = as_recording(recording, len(array.microphones), array.sample_rate, LEAST_SECONDS)
    return calibrate_array(audio, array)


def calibrate_array(audio: np.ndarray, array: Array, sources: Sequence[int] = ()) -> np.ndarray:
    """Do the same for checked arguments. Messages name the ``sources`` of the microphones."""
    for finding in check_channels(audio, array):
        if finding.fault in _UNFIT_FOR_CALIBRATION:
            raise SfrError(f"Cannot calibrate. {describe_finding(finding, sources)}")
    # Silence on both sides, so that the window hides nothing of a clap or an impulse response.
    silence = int(_FRAME_SECONDS * array.sample_rate)
    audio = np.pad(audio - audio.mean(axis=0), ((silence, silence), (0, 0)))
    spectra = analyse(audio, array.sample_rate, array.band, _FRAME_SECONDS)
    gains = fit_gains(spectra.cross().real, FieldFit(array.diffuse(spectra.frequencies)))
    if gains is None:
        raise SfrError(
            "The channels share no sound. Record something well above the noise, "
            "and check the geometry and the channel map."
        )
    return gains
