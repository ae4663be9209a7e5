"""Making a controller of version 1 safe. Its file holds neither the noise nor G_e.

So G_e is modelled in open air, and the noise as a diffuse field. A stored file must play the
same in every release, so the rule for its gain is kept here, apart from the design's scenarios.
"""

import numpy as np

from sfr_ros.anc.design.drive_bound import Seat, bound_from_geometry
from sfr_ros.anc.design.wiener import output_psd, response
from sfr_ros.anc.paths.loudspeaker_faults import fault_matrices
from sfr_ros.anc.runtime import rules
from sfr_ros.anc.runtime.controller_filters import ControllerFilters
from sfr_ros.estimator.loudspeaker_paths import Layout, make_loudspeakers
from sfr_ros.estimator.model.loudspeakers import Paths
from sfr_ros.estimator.model.propagation import OpenAir
from sfr_ros.util.fft import fast_length, in_band
from sfr_ros.util.levels import a_weighting, decibels
from sfr_ros.util.spectra import adjoint

#: The file's ``howl_ratio`` is this many times the drive's usual power, over the array's.
_HOWL_RATIO_FACTOR = 16.0
#: The noise is taken as flat within the band, and then as falling from this many Hz.
_CORNERS_HZ = (np.inf, 300.0)
#: With spectra that are only modelled, the guard is counted on to see this share of a wrong gain,
#: and to take this many times as long. A fault that it does not see counts for the third seconds.
_SEEN_SHARE, _SLOWNESS, _UNSEEN_SECONDS = 0.65, 2.0, 1.5
#: A fault may add these seconds of the noise's energy.
_ADDED_SECONDS = 0.7
#: A higher gain than this is within the error of the model.
_NEARLY_SAFE = 0.88
_FRAME_SECONDS = 0.256


def migrate(
    seat: Seat,
    loudspeakers: np.ndarray,
    filters: list[np.ndarray],
    howl_ratio: float,
    limit: float,
    left: float,
) -> tuple[ControllerFilters, float]:
    """Return the filters with a ceiling, and the gain to which their drive is turned down.

    ``left`` is the share of the noise's power that the file's forecast leaves.
    """
    control, feedback, residual_filter, reference = filters
    rate = seat.sample_rate
    layout = Layout(seat.microphones[seat.working], seat.targets, OpenAir(), False, rate)
    paths = Paths(feedback[:, seat.working])
    speakers = make_loudspeakers(loudspeakers, paths, layout, seat.band[1], 0)
    need = howl_ratio / _HOWL_RATIO_FACTOR * len(seat.working)

    length = 2 * fast_length(round(_FRAME_SECONDS * rate / 2) + 1)
    frequencies = np.fft.rfftfreq(length, 1 / rate)
    to_targets = response(speakers.to_targets, length)
    to_residual = response(residual_filter, length) @ response(feedback, length)
    seconds = speakers.round_trip / rate
    gain = 1.0
    for corner in _CORNERS_HZ:
        spectrum = in_band(frequencies, seat.band) / (1 + (frequencies / corner) ** 2)
        drives = need * spectrum.sum() * _unit_drive(seat, response(control, length), spectrum)
        # A controller that works adds no more sound than there is noise.
        noise = np.maximum(spectrum[:, None], output_psd(to_targets, drives))
        # A fault that only undoes the quiet does no harm.
        allowed = max(1 - left, 0) + _ADDED_SECONDS / _seconds_heard(drives, to_residual, seconds)
        added = _added_power(frequencies, to_targets, drives, noise)
        gain = min(gain, float(np.sqrt(np.min(allowed / np.maximum(added, allowed)))))
    gain = gain if gain < _NEARLY_SAFE else 1.0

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


def _seconds_heard(drives: np.ndarray, to_residual: np.ndarray, round_trip: float) -> np.ndarray:
    """Return how long each of the ``fault_matrices`` is heard before the guard has muted it."""
    own = np.einsum("fll->fl", to_residual)
    played = np.einsum("fl,fll->l", np.abs(own) ** 2, drives).real
    judged = (1 + rules.trial_floor(1)) * played + rules.WEAK_FLOOR * played.sum() + 1e-300
    summed = np.einsum("fla,fbl->lab", to_residual, drives * own.conj()[:, None])
    shared = np.abs(np.einsum("nab,lab->nl", fault_matrices(len(played)), summed).real)
    seen = _SEEN_SHARE * np.max(shared / judged, axis=1)
    is_seen, seconds = seen > rules.WRONG_GAIN, np.full(len(seen), _UNSEEN_SECONDS)
    to_trip = -rules.AVERAGING_SECONDS * np.log(1 - rules.WRONG_GAIN / seen[is_seen])
    seconds[is_seen] = _SLOWNESS * (to_trip + rules.MUTE_SECONDS + round_trip)
    return seconds


def _added_power(
    frequencies: np.ndarray, to_targets: np.ndarray, drives: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the most that each fault adds at a target, over the noise, flat or A-weighted."""
    weights = np.stack([np.ones(len(frequencies)), a_weighting(frequencies)])
    faults = fault_matrices(drives.shape[1])
    added = np.array([weights @ output_psd(to_targets @ fault, drives) for fault in faults])
    return np.max(added / (weights @ noise + 1e-300), axis=(1, 2))


def _unit_drive(seat: Seat, control: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Return (F, L, L) cross-spectra of power 1. The array and each upstream sensor add alike."""
    frequencies = np.linspace(0, seat.sample_rate / 2, len(spectrum))
    array, upstream = np.split(control, [len(seat.microphones)], axis=2)
    parts = [
        array @ OpenAir().diffuse(seat.microphones, seat.microphones, frequencies) @ adjoint(array)
    ]
    parts += [each[:, :, None] * each[:, None].conj() for each in np.moveaxis(upstream, 2, 0)]
    return _of_power_1(np.sum([_of_power_1(spectrum[:, None, None] * each) for each in parts], 0))


def _of_power_1(drives: np.ndarray) -> np.ndarray:
    return drives / (np.einsum("fll->", drives).real + 1e-300)
