"""One controller for a recording that holds several states of the machine."""

import numpy as np
import pytest
from broadband import design, headrest, quieter
from helpers import noise
from scipy import signal

from sfr_ros.anc.design.machine_states import Stretch, machine_states
from sfr_ros.estimator.convolution.stream import convolve

BAND = (70, 1000)


def test_bursts_are_no_states():
    sound = noise(64000, 2) * np.where(np.arange(64000) % 24000 > 16000, 4, 1)[:, None]
    assert machine_states(sound, 8000, BAND) == [Stretch(0, 64000)]


def test_a_machine_that_is_off_is_left_out():
    sound = noise(64000, 2) * np.where(np.arange(64000) < 24000, 0.01, 1)[:, None]
    assert machine_states(sound, 8000, BAND) == [Stretch(26000, 64000)]


@pytest.mark.parametrize("ends_idle", [False, True])
def test_idle_and_full_load_are_both_cancelled_whichever_comes_last(ends_idle):
    setup = headrest(3, upstream=2, machines=2)

    def state(part, band, level):
        sound = signal.lfilter(*signal.butter(2, band, "band", fs=8000), noise(72000, 1, part).T).T
        heard = convolve(setup.noise[:, :, [part]], sound)
        return level * heard / heard[:, :8].std() + 3e-4 * noise(*heard.shape, seed=5 + part)

    idle, full = state(0, (80, 250), 0.0125), state(1, (300, 900), 0.1)
    first, last = (full, idle) if ends_idle else (idle, full)
    controller = design(setup, np.r_[first[:56000], last[:24000]])
    assert controller.expected_attenuation_db.min() > 10
    for sound in (idle[56000:], full[56000:]):
        added = convolve(setup.paths[:, 10:], convolve(controller.taps, sound[:, :10]))
        assert quieter((sound[:, 10:] + added)[2000:], sound[2000:, 10:]) > 12
