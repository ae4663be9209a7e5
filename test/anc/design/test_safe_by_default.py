"""A lean and exchanged plugs. ``scripts/benchmark leaning`` is the long form."""

import leaning_sweep as sweep
import numpy as np
import pytest
from broadband import Setup
from compiled_loop import CompiledLoop
from helpers import ROOT, noise
from moving_sweep import Head

import sfr_ros


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    return sweep.sitting_still(tmp_path_factory.mktemp("still"))


@pytest.fixture(scope="module")
def leaning(still, tmp_path_factory):
    return sweep.leaning_heads(still, tmp_path_factory.mktemp("leaning"))


@pytest.mark.timeout(200)
@pytest.mark.parametrize("design", [{}, {"motion": sweep.NARROW}, {"is_trained": True}], ids=str)
def test_a_leaning_head_is_safe_and_a_still_one_gains(still, leaning, design):
    quiet, worst_second = sweep.play(sweep.designed(still, **design), still, leaning)
    assert worst_second < 3
    assert quiet > 5


def test_only_two_zeros_give_the_controller_that_a_lean_makes_louder(still, leaning):
    quiet, worst_second = sweep.play(sweep.designed(still, (0, 0)), still, leaning)
    assert quiet > 12
    assert worst_second > 3


@pytest.mark.parametrize("pair", [(4, 6), (0, 2), (1, 5)])
def test_exchanged_microphones_are_named_and_nothing_plays(still, pair):
    inputs = sweep.exchanged(still, *pair)._design_inputs
    with pytest.warns(UserWarning, match="Out of order: channels {}, {}".format(*pair)):
        assert not sfr_ros.design_controller(*inputs).taps.any()


def test_a_microphone_that_is_inverted_only_in_the_noise_is_named(still):
    fir, array, *upstream = still._design_inputs
    with pytest.warns(UserWarning, match="inverted on channel 3"):
        controller = sfr_ros.design_controller(fir, array * (1, 1, 1, -1, 1, 1, 1, 1), *upstream)
    assert not controller.taps.any()


def test_a_limit_that_leaves_nothing_to_gain_is_named(still):
    with pytest.warns(UserWarning, match="within control.limit"):
        sfr_ros.design_controller(*still._design_inputs, limit=1e-4)


@pytest.mark.parametrize("fault", ["pose", "input"])
def test_nan_does_no_harm_under_fast_math(tmp_path, fault):
    controller = sfr_ros.load(ROOT / "test" / "version_5" / "controller.npz")
    _, loudspeakers, sensors = controller.taps.shape
    paths = np.pad(controller.loop.feedback, ((0, 0), (0, 2), (0, 0)))
    audio = np.repeat(noise(12800, 1) / 100, sensors + 2, axis=1)
    # The loop reads two targets a pose, of which this controller takes the first.
    poses = np.tile(controller.targets, (102, 2, 1))
    poses += np.sin(np.arange(102) / 9)[:, None, None] / 200
    if fault == "pose":
        poses[50] = np.nan
    else:
        audio[6400, 0] = np.nan
    head = Head(np.zeros((102, 2, sensors + 2, loudspeakers)), poses)
    exact, fast = (
        CompiledLoop(controller, tmp_path, "-O3", *flags).run(Setup(None, paths), audio, head=head)[
            1
        ]
        for flags in ([], ["-ffast-math"])
    )
    assert 0 < np.abs(fast[7000:]).max() < controller.loop.limit
    assert np.allclose(exact, fast, atol=0.02 * np.abs(exact).max())
