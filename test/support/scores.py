"""Scores against the true pressure, for tests and benchmarks."""

import numpy as np
from helpers import RING, TARGETS, nmse

import sfr_ros


def score(audio, truth, scene=None, microphones=RING, targets=TARGETS, start=16000, **settings):
    """With no scene, this is the paper's filter."""
    fir = sfr_ros.design(
        microphones, targets, scene=scene, **{"window": 20, "spectrum": "flat", **settings}
    )
    ahead = np.roll(truth, -fir.horizon, axis=0)
    return nmse(fir.stream().process(audio)[start:-200], ahead[start:-200])


def trained_score(audio, truth, start):
    """Least squares on the true pressure before ``start``, with W = 128 and 32 samples ahead."""
    past = np.lib.stride_tricks.sliding_window_view(audio[:-32], 128, axis=0).reshape(-1, 1024)
    future, known = truth[127 + 32 :], slice(0, start - 1000)
    taps = np.linalg.solve(past[known].T @ past[known], past[known].T @ future[known])
    return nmse(past[start:] @ taps, future[start:])
