"""The probe beneath a drive, where a strong amplifier leaves it only a few steps of the card."""

import numpy as np
import pytest
from bodies import EARS, HEADREST
from broadband import headrest, quieter
from headrest import SPEAKERS, measured
from helpers import noise
from random_rigs import delayed

import sfr_ros
from sfr_ros.anc.paths import probing
from sfr_ros.anc.paths.probing import ProbeOutcome
from sfr_ros.estimator.convolution.stream import convolve

STEPS = 2**15


@pytest.mark.parametrize(("later", "outcome"), [(0, ProbeOutcome.SAME), (8, ProbeOutcome.DELAYED)])
def test_it_spares_the_quiet_and_judges_the_delay_through_16_bits(later, outcome):
    setup = headrest(3)
    paths = measured(setup.paths[:, :8])
    fir = sfr_ros.design(HEADREST, EARS, body="head", loudspeakers=SPEAKERS, paths=paths)
    machine = 0.3 * setup.play(noise(64_000, 1)[:, 0])
    power = probing.noise_power(machine[:2000, :8], 8000, fir.band)
    probe = probing.Probe(fir.loudspeakers, 8000, fir.band, power, probing.UNDER_DRIVE, 0.5)

    played = np.round(probe.audio * STEPS) / STEPS
    added = convolve(delayed(setup.paths, later), played)

    assert quieter(added[:4000, -2:], machine[:4000, -2:]) > 25
    verdict = probe.judge_delay((machine + added)[:, :8], probe.audio, np.ones(len(played), bool))
    assert verdict.outcome is outcome
