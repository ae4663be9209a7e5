"""The paper's room with a body in it, straight from its image sources. It checks ``Room``."""

import itertools

import numpy as np

from sfr_ros.sources.simulated.room import image_high_pass


def room_transfer(points, source, corner, size, propagation, frequencies, sample_rate):
    """(F, points). Positions are in the rig's frame, where the room starts at ``corner``."""
    steps = np.array(list(itertools.product(range(-7, 8), repeat=3)))
    steps = steps[np.abs(steps).sum(axis=1) <= 7]
    places = steps * size + np.where(steps % 2, size - (source - corner), source - corner)
    gains = 0.5 ** np.abs(steps).sum(axis=1) / (4 * np.pi)
    spectra = propagation.summed(points, corner + places, gains, frequencies)
    return spectra * image_high_pass(frequencies, sample_rate)[:, None]
