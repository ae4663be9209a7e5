"""Faults that would pass for others: copied channels, late channels, and an offset that settles."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from sfr_ros.core.geometry import distances
from sfr_ros.core.model.field_fit import FieldFit
from sfr_ros.core.model.propagation import Propagation
from sfr_ros.core.model.spectra import mean_diagonal

#: Two channels are one signal if a gain leaves under this share of one in the other: −70 dB.
_SAME = 1e-7
#: All are one signal if that holds this share of the power, and their differences, less their own
#: noise, are under this share of a diffuse field's. Fitting that noise takes this many channels.
_COMMON_SHARE = 0.9
_LEAST_DIFFERENCE = 0.005
_LEAST_TO_FIT_NOISE = 4
#: Delays up to this many seconds are sought, in steps of this many.
_FURTHEST_SECONDS = 0.03
_STEP_SECONDS = 2.5e-5
#: Sound may take this many times the straight way between two microphones, round a body.
_DETOUR = 1.6
#: A delay must give this correlation, and this many times that of any delay that sound could have.
_CORRELATED = 0.6
_BETTER = 1.2
#: Bins with this share of the strongest one's level count.
_WEAKEST_BIN = 0.01
#: Undoing it must raise the log-likelihood of a bin by this much.
_EVIDENCE = 1.5
#: An offset is followed in stretches of this many seconds, and needs this many of them.
_STRETCH_SECONDS = 0.125
_LEAST_STRETCHES = 8
_TIME_CONSTANTS = np.geomspace(0.1, 30, 50)
#: It settles if a decay explains this share of how its mean moves, and has this share of the power.
_DECAY_EXPLAINS = 0.95
_NOTABLE = 0.1


class Lateness(NamedTuple):
    """The channels that are late, and by how many seconds."""

    channels: list[int]
    seconds: float

    def undo(self, cross: np.ndarray, hertz: np.ndarray) -> np.ndarray:
        """Return (F, M, M) cross-spectra as they would be with no delay."""
        late = np.isin(np.arange(cross.shape[1]), self.channels)
        advance = np.exp(2j * np.pi * np.outer(hertz, late) * self.seconds)
        return cross * advance[:, :, None] * advance[:, None].conj()


def copied_channels(audio: np.ndarray, microphones: np.ndarray) -> list[list[int]]:
    """Return each group of channels that are one signal, though their microphones stand apart."""
    centred = audio - audio.mean(axis=0)
    products = centred.T @ centred
    power = np.diag(products)
    same = products**2 > (1 - _SAME) * np.outer(power, power)
    groups = {tuple(np.flatnonzero(row).tolist()) for row in same}
    return sorted(
        list(group)
        for group in groups
        if len(group) > 1 and np.ptp(microphones[list(group)], axis=0).any()
    )


def is_one_signal(cross: np.ndarray, diffuse: np.ndarray) -> bool:
    """Whether (F, M, M) cross-spectra are of one signal, with only noise of each channel's own.

    Sound differs between microphones in a pattern, about as much as a ``diffuse`` field does.
    """
    covariance, count = cross.sum(axis=0).real, cross.shape[1]
    powers, modes = np.linalg.eigh(covariance)
    if count < 2 or powers[-1] < _COMMON_SHARE * powers.sum():
        return False
    others = modes[:, :-1]
    differences = others.T @ covariance @ others
    if count >= _LEAST_TO_FIT_NOISE:
        own = np.einsum("mi,mj->ijm", others, others).reshape(-1, count)
        differences = differences.ravel() - own @ nnls(own, differences.ravel())[0]
    in_diffuse = np.tensordot(mean_diagonal(cross), diffuse.real, 1)
    due = np.linalg.eigvalsh(in_diffuse)[:-1].sum()
    return bool(np.linalg.norm(differences) < _LEAST_DIFFERENCE * due)


def late_channels(
    cross: np.ndarray, hertz: np.ndarray, microphones: np.ndarray, propagation: Propagation
) -> Lateness | None:
    """Find channels that hear their neighbours' sound later than any sound could make them."""
    level = mean_diagonal(cross)
    strong = level > _WEAKEST_BIN * level.max()
    cross = cross[strong] / level[strong, None, None]
    hertz = hertz[strong]
    apart = distances(microphones, microphones)
    tree = minimum_spanning_tree(apart + 1e-3 * (1 - np.eye(len(apart))))
    order, parents = breadth_first_order(tree, 0, directed=False)
    delays = np.zeros(len(microphones))
    for channel in order[1:]:
        parent = parents[channel]
        flight = _DETOUR * apart[channel, parent] / propagation.speed_of_sound
        delays[channel] = delays[parent] + _impossible_delay(cross, hertz, channel, parent, flight)
    if not delays.any():
        return None
    late = delays > (delays.min() + delays.max()) / 2
    rough = delays[late].mean() - delays[~late].mean()
    fit = FieldFit(propagation.diffuse(microphones, microphones, hertz).real)
    trials = [
        Lateness(np.flatnonzero(late).tolist(), float(rough + step))
        for step in np.arange(-6e-4, 6e-4, 2 * _STEP_SECONDS)
    ]
    misfits = [fit.fit(trial.undo(cross, hertz))[3].mean() for trial in trials]
    best = int(np.argmin(misfits))
    return trials[best] if fit.fit(cross)[3].mean() - misfits[best] > _EVIDENCE else None


def _impossible_delay(
    cross: np.ndarray, hertz: np.ndarray, one: int, other: int, flight: float
) -> float:
    """Return how many seconds later ``one`` is, if that is more than ``flight``, or else 0."""
    delays = np.arange(-_FURTHEST_SECONDS, _FURTHEST_SECONDS, _STEP_SECONDS)
    size = np.sqrt(cross[:, one, one].real.sum() * cross[:, other, other].real.sum()) + 1e-300
    correlation = (
        np.abs((np.exp(2j * np.pi * np.outer(delays, hertz)) @ cross[:, one, other]).real) / size
    )
    possible = correlation[np.abs(delays) <= flight + _STEP_SECONDS].max()
    return (
        float(delays[correlation.argmax()])
        if correlation.max() > max(_CORRELATED, _BETTER * possible)
        else 0.0
    )


def without_settling(audio: np.ndarray, sample_rate: float) -> tuple[np.ndarray, list[int]]:
    """Return the audio less any offset that decays, and the channels that had one."""
    size = round(_STRETCH_SECONDS * sample_rate)
    count = len(audio) // max(size, 1)
    if not size or count < _LEAST_STRETCHES:
        return audio, []
    means = audio[: count * size].reshape(count, size, -1).mean(axis=1)
    means = means - means.mean(axis=0)
    decays = np.exp(-(np.arange(count)[:, None] + 0.5) * size / sample_rate / _TIME_CONSTANTS)
    decays -= decays.mean(axis=0)
    heights = decays.T @ means / np.sum(decays**2, axis=0)[:, None]
    explained = heights**2 * np.mean(decays**2, axis=0)[:, None]
    settles = explained.max(axis=0) > np.maximum(
        _DECAY_EXPLAINS * means.var(axis=0), _NOTABLE * audio.var(axis=0)
    )
    audio = audio.copy()
    for channel in np.flatnonzero(settles):
        best = explained[:, channel].argmax()
        audio[:, channel] -= heights[best, channel] * np.exp(
            -np.arange(len(audio)) / sample_rate / _TIME_CONSTANTS[best]
        )
    return audio, np.flatnonzero(settles).tolist()
