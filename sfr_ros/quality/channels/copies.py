"""Channels that are one signal, which agree better than microphones in different places can."""

import numpy as np

from sfr_ros.util.spectra import mean_diagonal

#: Two channels are one signal if a gain leaves under this share of one in the other: −70 dB.
_SAME = 1e-7
#: All are one signal if that holds this share of the power, and their differences, less their own
#: noise, are under this share of a diffuse field's. Fitting that noise takes this many channels.
_COMMON_SHARE = 0.9
_LEAST_DIFFERENCE = 0.005
_LEAST_TO_FIT_NOISE = 4
#: Each channel must hold at least this part of what the loudest holds of that signal.
_MIN_LOADING = 0.1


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
    if np.abs(modes[:, -1]).min() < _MIN_LOADING * np.abs(modes[:, -1]).max():
        return False
    others = modes[:, :-1]
    differences = others.T @ covariance @ others
    if count >= _LEAST_TO_FIT_NOISE:
        # Imported here because it is slow to load, and few recordings come this far.
        from scipy.optimize import nnls

        own = np.einsum("mi,mj->ijm", others, others).reshape(-1, count)
        differences = differences.ravel() - own @ nnls(own, differences.ravel())[0]
    in_diffuse = np.tensordot(mean_diagonal(cross), diffuse.real, 1)
    due = np.linalg.eigvalsh(in_diffuse)[:-1].sum()
    return bool(np.linalg.norm(differences) < _LEAST_DIFFERENCE * due)
