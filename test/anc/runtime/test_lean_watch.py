"""A fault while the head leans. ``scripts/benchmark heads`` is the long form."""

from dataclasses import replace

import fault_sweep
import moving_sweep
import numpy as np
import pytest
from broadband import quieter
from compiled_loop import POSE_STEP, CompiledLoop
from fault_sweep import Fault
from helpers import nmse
from numpy_controller.stream import reference_stream

import sfr_ros
from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.engine_types import FOR_EVER, Program, Setup, Wiring
from sfr_ros.estimator.convolution.stream import convolve
from sfr_ros.util.geometry import distances

#: Twelve microphones, three upstream sensors, and a loudspeaker within an ear's reach.
SEED = 407
#: Each sensor, and its wrong gain.
SENSOR_FAULTS = [(4, -1), (9, -1), (8, 2), (12, 0), (13, 2)]
pytestmark = [pytest.mark.timeout(300), pytest.mark.filterwarnings("ignore:Within geometry.motion")]


@pytest.fixture(scope="module")
def moving():
    return moving_sweep.MovingRig(moving_sweep.random_rig(SEED, moving_sweep.OWN_MOVEMENT))


@pytest.fixture(scope="module")
def leaning(moving, tmp_path_factory):
    nearest = distances(moving.rig.targets, moving.rig.loudspeakers).min(axis=0).argmin()
    return moving.leaning(nearest, tmp_path_factory.mktemp("leaning"))


@pytest.fixture(scope="module")
def loops(moving, tmp_path_factory):
    """With the watch, and without."""
    controllers = moving.controller, unwatched(moving.controller)
    return [CompiledLoop(each, tmp_path_factory.mktemp("c"), "-O3") for each in controllers]


def unwatched(controller):
    tracking = controller.tracking._replace(loud_places=None)
    return replace(controller, loop=controller.loop._replace(leaning=None), tracking=tracking)


def sensor_gains(rig, sensor, gain):
    return np.where(np.arange(rig.setup.sensors) == sensor, gain, 1)


def untracked(rig, fault):
    return fault._replace(reported=np.full_like(rig.head.reported, np.inf))


def worst(leaning, loop, tracker, others=()):
    """The worst 100 ms and second, of the sensors' faults and of these others."""
    faults = [Fault("", "", gains=sensor_gains(leaning, *each)) for each in SENSOR_FAULTS]
    runs = [moving_sweep.run_fault(leaning, loop, tracker(leaning, f)) for f in (*faults, *others)]
    return np.max(runs, axis=0)[:2]


@pytest.mark.parametrize("tracker", [untracked, moving_sweep.while_followed])
def test_no_fault_passes_the_bounds(leaning, loops, tracker):
    others = Fault("", "", warming=8), Fault("", "", paths=fault_sweep.swapped)
    assert all(worst(leaning, loops[0], tracker, others) < (10, 3))


def test_without_the_watch_a_failed_sensor_does(leaning, loops):
    assert worst(leaning, loops[1], untracked)[1] > 3


def test_it_keeps_the_bounds_at_a_pose_that_plays_on(moving, leaning, tmp_path):
    """This rig's own gain is near 0 at the lean, which would leave the watch nothing to do."""
    tracking = moving.controller.tracking
    constant = 0.4 * np.eye(len(tracking.poses.gains))[0]
    tracking = tracking._replace(poses=tracking.poses._replace(gains=constant))
    louder = replace(moving.controller, tracking=tracking)
    watched, bare = (
        worst(leaning, CompiledLoop(each, tmp_path, "-O3"), moving_sweep.while_followed)
        for each in (louder, unwatched(louder))
    )
    assert all(watched < (10, 3))
    assert bare[1] > 3


@pytest.mark.parametrize("is_tracked", [False, True])
def test_with_no_fault_it_costs_next_to_nothing(moving, loops, is_tracked):
    head = (
        moving.head if is_tracked else moving.head._replace(reported=np.nan * moving.head.reported)
    )
    before = moving.audio[8000:, -2:]
    watched, bare = (
        quieter(loop.run(moving.setup, moving.audio, head=head)[0][8000:], before) for loop in loops
    )
    assert watched > max(bare - 0.2, 3)


@pytest.mark.filterwarnings("ignore:.*(Microphone|Upstream|touches|beyond the range|all zeros)")
@pytest.mark.parametrize("tracker", [untracked, moving_sweep.while_followed])
def test_the_header_a_saved_file_and_the_reference_turn_the_drive_down_alike(
    moving, leaning, loops, tracker, tmp_path
):
    sensors, microphones = moving.setup.sensors, moving.setup.microphones
    gains = sensor_gains(leaning, *SENSOR_FAULTS[0])
    reported = tracker(leaning, Fault("", "")).reported
    # The paths keep still, so that what the sensors heard can be worked out from the drive.
    head, audio = moving_sweep.Head(0 * leaning.head.changes, reported), leaning.audio[:12800]
    drive, bare = (loop.run(leaning.setup, audio, None, 0, gains, head)[1] for loop in loops)
    assert nmse(bare, drive) > -20
    heard = (audio + convolve(leaning.setup.paths, drive))[:, :sensors] * gains
    moving.controller.save(tmp_path / "c.npz")
    for stream in (sfr_ros.load(tmp_path / "c.npz").stream(), reference_stream(moving.controller)):
        played = []
        for block, pose in zip(np.split(heard, len(heard) // POSE_STEP), reported, strict=False):
            if np.isfinite(pose).all():
                stream.move(pose)
            played.append(stream.process(*np.hsplit(block, [microphones])))
        assert nmse(np.vstack(played), drive) < -40


def test_the_engine_shows_how_much_of_the_drive_the_watch_takes_off(moving, loops):
    loop, sensors = moving.controller.loop, moving.setup.sensors
    drives = loop.control.shape[1]
    head = moving_sweep.Head(0 * moving.head.changes, np.nan * moving.head.reported)
    dips = []
    for gains in (np.ones(sensors), sensor_gains(moving, *SENSOR_FAULTS[0])):
        drive = loops[0].run(moving.setup, moving.audio, None, 0, gains, head)[1]
        heard = (moving.audio + convolve(moving.setup.paths, drive))[:, :sensors] * gains
        engine = Engine(Setup(sensors, drives, sensors, drives, 8000, 1, 1000))
        engine.offer(Program(loop, Wiring.in_order(sensors)))
        engine.permit(FOR_EVER, loop.limit)
        engine.run(heard)
        dips.append(engine.status().lean_dip_percent)
    assert dips[0] < 10 < dips[1] < 100


def test_a_damaged_watch_is_refused(moving, tmp_path):
    moving.controller.save(tmp_path / "c.npz")
    arrays = dict(np.load(tmp_path / "c.npz"))
    for name, value in (
        ("leaning_allowed", -arrays["leaning_allowed"]),
        ("leaning_estimate", arrays["leaning_estimate"][:, :, 1:]),
        ("leaning_secondary", np.nan * arrays["leaning_secondary"]),
        ("loud_secondary", np.pad(arrays["loud_secondary"], ((0, 1), (0, 0), (0, 0)))),
        ("loud_positions", arrays["loud_positions"][1:]),
    ):
        np.savez(tmp_path / "c.npz", **arrays | {name: value})
        with pytest.raises(sfr_ros.SfrError, match="it is corrupt"):
            sfr_ros.load(tmp_path / "c.npz")
