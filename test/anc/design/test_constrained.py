"""The constrained design, against sums that are taken in time, and a car with an ear's witness."""

from dataclasses import replace

import numpy as np
import pytest
from bodies import EARS
from broadband import Setup, faults, headrest, quieter
from compiled_loop import CompiledLoop
from fault_sweep import louder
from headrest import SPEAKERS
from helpers import noise
from rooms import car

import sfr_ros
from sfr_ros.anc.design.constrained import Solution, constrained_design, safe_gain
from sfr_ros.anc.design.plant import Penalties, Plant
from sfr_ros.anc.design.scenarios import Drive, Ears, TruePoses
from sfr_ros.anc.design.wiener import response, statistics
from sfr_ros.anc.harm_limits import HARM
from sfr_ros.estimator.convolution.stream import convolve

_LENGTH, _WINDOW = 1024, 32


class Leaning:
    """One sensor, one loudspeaker and one ear. The true path is four times as loud at 4 kHz."""

    def __init__(self):
        self.sensor = noise(80000, 1)
        self.noise = np.roll(self.sensor, 12, axis=0)
        self.path, self.true_path = np.zeros((2, 8, 1, 1))
        self.path[3], self.true_path[2:5, 0, 0] = 1, (-0.75, 2.5, -0.75)
        frequencies, heard = (
            np.fft.rfftfreq(_LENGTH, 1 / 8000),
            statistics(self.sensor, self.noise, _LENGTH),
        )
        path = response(self.path, _LENGTH)
        plant = Plant(
            frequencies,
            (0, 4000),
            path,
            0 * path,
            np.zeros((len(frequencies), 1, 1)),
            0 * path[None],
        )
        true = response(self.true_path, _LENGTH)
        ears = Ears.weighted(frequencies, plant.inside, true, heard.to_sensors, heard.at_targets)
        self.scenarios, self.among = [TruePoses("a lean", ears)], heard.sensor_csd
        self.free = plant.design(heard, Penalties(), _WINDOW)
        given = (
            plant.objective(heard, Penalties()),
            plant.sensor_spectra(heard, Penalties(), _WINDOW),
        )
        self.solution = constrained_design(
            *given, self.among, self.scenarios, HARM, Solution(self.free)
        )

    def at_ear(self, taps, path):
        return self.noise + convolve(path, convolve(taps, self.sensor))


@pytest.fixture(scope="module")
def leaning():
    return Leaning()


def test_the_limit_is_met_by_the_taps_themselves(leaning):
    second = louder(leaning.at_ear(leaning.solution.taps, leaning.true_path), leaning.noise)[1]
    assert second == pytest.approx(10 * np.log10(1 + HARM.added_seconds), abs=0.3)
    assert leaning.solution.dearest == "a lean"


def test_a_constraint_costs_less_than_the_gain_that_keeps_the_same_limit(leaning):
    gain = safe_gain(Drive.of(leaning.free, leaning.among), leaning.scenarios, HARM)
    constrained, turned_down = (
        leaning.at_ear(taps, leaning.path).var()
        for taps in (leaning.solution.taps, gain * leaning.free)
    )
    assert constrained < 0.8 * turned_down


@pytest.fixture(scope="module")
def in_a_car(tmp_path_factory):
    (heard, sensors), paths = car(seconds=20), headrest(3).paths[:256, 9:]
    fir = sfr_ros.design(EARS, EARS, loudspeakers=SPEAKERS, paths=paths, target_paths=paths)
    controller = sfr_ros.design_controller(fir, heard[:96000], sensors[:96000], motion=(0, 0))
    setup = Setup(None, np.hstack([paths, np.zeros((256, 18, 2)), paths]), microphones=2)
    loop = CompiledLoop(controller, tmp_path_factory.mktemp("c"), "-O3")
    return controller, loop, setup, np.c_[heard, sensors, heard][96000:]


def test_a_microphone_at_each_ear_is_enough_to_play(in_a_car):
    controller, loop, setup, audio = in_a_car
    ears, _, mode = loop.run(setup, audio)
    gained = quieter(ears[8000:], audio[8000:, -2:])
    assert gained > 3
    assert not mode.any()
    assert controller.expected_attenuation_db.mean() == pytest.approx(gained, abs=1)


def test_that_microphone_shows_every_fault_of_a_loudspeaker_in_time(in_a_car):
    _, loop, setup, audio = in_a_car
    for name, broken in faults(setup.paths).items():
        tenth, second = louder(loop.run(setup, audio[:32000], broken, 12000)[0], audio[:32000, -2:])
        assert tenth < 10, name
        assert second < 3, name


def test_a_patient_guard_stays_so_in_its_file(in_a_car, tmp_path):
    controller = in_a_car[0]
    replace(controller, loop=controller.loop._replace(patience=6.0)).save(tmp_path / "c.npz")
    assert sfr_ros.load(tmp_path / "c.npz").loop.patience == 6
