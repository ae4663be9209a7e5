"""Making a controller of version 1 safe. Its file holds neither the noise nor G_e.

So G_e is modelled in open air, and the noise as a diffuse field.
"""

import numpy as np

from sfr_ros.anc.design.constrained import safe_gain
from sfr_ros.anc.design.drive_bound import Seat, bound_from_geometry
from sfr_ros.anc.design.scenarios import Drive, Ears, Guard, miswired_loudspeakers
from sfr_ros.anc.design.wiener import response, through
from sfr_ros.anc.runtime.controller_filters import ControllerFilters
from sfr_ros.estimator.loudspeaker_paths import Layout, make_loudspeakers
from sfr_ros.estimator.model.loudspeakers import Paths
from sfr_ros.estimator.model.propagation import OpenAir
from sfr_ros.util.fft import fast_length, in_band
from sfr_ros.util.levels import decibels
from sfr_ros.util.spectra import adjoint

#: The file's ``howl_ratio`` is this many times the drive's usual power, over the array's.
_HOWL_RATIO_FACTOR = 16.0
#: The noise is taken as flat within the band, and then as falling from this many Hz.
_CORNERS_HZ = (np.inf, 300.0)
#: With spectra that are only modelled, the guard is counted on for as much as one this patient.
_ASSUMED_PATIENCE = 8.0
_FRAME_SECONDS = 0.256


def migrate(
    seat: Seat,
    loudspeakers: np.ndarray,
    filters: list[np.ndarray],
    howl_ratio: float,
    limit: float,
) -> tuple[ControllerFilters, float]:
    """Return the filters with a ceiling, and the gain to which their drive is turned down."""
    control, feedback, residual_filter, reference = filters
    rate = seat.sample_rate
    layout = Layout(seat.microphones[seat.working], seat.targets, OpenAir(), False, rate)
    paths = Paths(feedback[:, seat.working])
    speakers = make_loudspeakers(loudspeakers, paths, layout, seat.band[1], 0)
    need = howl_ratio / _HOWL_RATIO_FACTOR * len(seat.working)

    length = 2 * fast_length(round(_FRAME_SECONDS * rate / 2) + 1)
    hertz = np.fft.rfftfreq(length, 1 / rate)
    to_targets = response(speakers.to_targets, length)
    to_residual = response(residual_filter, length) @ response(feedback, length)
    guard = Guard(to_residual, np.zeros(1), _ASSUMED_PATIENCE, speakers.round_trip / rate)
    gain = 1.0
    for corner in _CORNERS_HZ:
        spectrum = in_band(hertz, seat.band) / (1 + (hertz / corner) ** 2)
        drives = need * spectrum.sum() * _unit_drive(seat, response(control, length), spectrum)
        # A controller that works adds no more sound than there is noise.
        noise = np.maximum(spectrum[:, None], through(to_targets, drives))
        # The drive itself stands for the sensors, and it cancels what it adds.
        ears = Ears.weighted(
            hertz, in_band(hertz, seat.band), to_targets, -to_targets @ drives, noise
        )
        drive = Drive(np.broadcast_to(np.eye(len(loudspeakers)), drives.shape), drives, drives)
        gain = min(gain, safe_gain(drive, [miswired_loudspeakers(ears, guard)]))

    bound = bound_from_geometry(seat, speakers.to_targets, control.shape[2], gain**2 * need)
    count = len(seat.microphones)
    loop = ControllerFilters(
        gain * control, feedback, residual_filter, reference, count, limit, bound
    )
    return loop, gain


def forecast_at_gain(attenuation: np.ndarray, gain: float) -> np.ndarray:
    """Return the dB that are left of a Wiener filter's attenuation when it is turned down."""
    left = 10 ** (-attenuation / 10)
    return -decibels(left + (1 - left) * (1 - gain) ** 2)


def _unit_drive(seat: Seat, control: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Return (F, L, L) cross-spectra of power 1. The array and each upstream sensor add alike."""
    hertz = np.linspace(0, seat.sample_rate / 2, len(spectrum))
    array, upstream = np.split(control, [len(seat.microphones)], axis=2)
    parts = [array @ OpenAir().diffuse(seat.microphones, seat.microphones, hertz) @ adjoint(array)]
    parts += [each[:, :, None] * each[:, None].conj() for each in np.moveaxis(upstream, 2, 0)]
    return _of_power_1(np.sum([_of_power_1(spectrum[:, None, None] * each) for each in parts], 0))


def _of_power_1(drives: np.ndarray) -> np.ndarray:
    return drives / (np.einsum("fll->", drives).real + 1e-300)
