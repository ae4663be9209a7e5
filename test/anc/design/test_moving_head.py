"""One controller for a range of poses. ``scripts/benchmark heads`` is the long form."""

import pickle
import warnings
from dataclasses import replace

import moving_sweep
import numpy as np
import pytest
from bodies import EARS
from broadband import quieter
from compiled_loop import POSE_STEP, CompiledLoop
from fault_sweep import Fault
from helpers import ROOT, nmse
from numpy_controller.plain import PlainEngine

import sfr_ros
from sfr_ros.anc.design.pose_model import PoseModel
from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.engine_types import Program, Setup, Wiring
from sfr_ros.anc.runtime.library import is_compiled
from sfr_ros.anc.runtime.tracking import SILENCE
from sfr_ros.estimator.convolution.stream import convolve
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.util.geometry import distances
from sfr_ros.util.poses import Motion, posed, random_poses

RIG = read_rig(ROOT / "config" / "broadband.yaml").changed(
    {"simulation.head": str(moving_sweep.OWN_MOVEMENT), "paths": ""}
)
ENGINES = (PlainEngine, Engine)[: 1 + is_compiled()]


@pytest.fixture(scope="module")
def moving():
    return moving_sweep.MovingRig(RIG, window=128)


@pytest.fixture(scope="module")
def loop(moving, tmp_path_factory):
    return CompiledLoop(moving.controller, tmp_path_factory.mktemp("c"), "-O3")


def quiet(moving, loop, reported):
    ears, _, mode = loop.run(
        moving.setup, moving.audio, head=moving.head._replace(reported=reported)
    )
    assert not mode.any()
    return quieter(ears[8000:], moving.audio[8000:, 9:])


def streamed(stream, heard, poses):
    drive = []
    for start, pose in zip(range(0, len(heard), POSE_STEP), poses, strict=False):
        if not np.isinf(pose).any():
            stream.move(pose)
        drive.append(stream.process(*np.hsplit(heard[start : start + POSE_STEP], [8])))
    return np.vstack(drive)


def test_tracking_gains_what_was_forecast(moving, loop):
    controller, reported = moving.controller, moving.head.reported
    tracked, untracked = (quiet(moving, loop, each) for each in (reported, np.nan * reported))
    assert tracked - 2.5 > untracked > 4
    assert tracked == pytest.approx(controller.expected_tracked_db.mean(), abs=3)
    assert untracked == pytest.approx(controller.expected_attenuation_db.mean(), abs=3.5)


def test_no_fault_of_a_tracker_a_sensor_or_a_loudspeaker_passes_the_bounds(moving, loop):
    for fault in moving_sweep.all_faults(moving):
        tenth, second, _ = moving_sweep.run_fault(moving, loop, fault)
        assert (tenth < 10, second < 3) == (True, True), fault[:2]


def test_a_head_that_stays_by_a_loudspeaker_is_safe_whatever_its_tracker_does(
    moving, loop, tmp_path
):
    leaning = moving.leaning(0, tmp_path)
    for fault in moving_sweep.leaning_faults(leaning):
        tenth, second, _ = moving_sweep.run_fault(leaning, loop, fault)
        assert (tenth < 10, second < 3) == (True, True), fault[:2]
    on_a_desk = moving_sweep.tracker_on_a_desk(leaning)
    assert moving_sweep.run_fault(leaning, loop, on_a_desk)[1] < 3


def test_a_head_that_leans_after_its_pose_was_given_once_is_safe(moving, loop, tmp_path):
    leaning = moving.leaning(0, tmp_path)
    once = np.full_like(leaning.head.reported, np.inf)
    once[0] = EARS
    assert moving_sweep.run_fault(leaning, loop, Fault("", "", reported=once))[1] < 3


def test_while_the_range_is_being_designed_a_leaning_head_is_safe(moving, tmp_path):
    interim = CompiledLoop(moving.interim(), tmp_path, "-O3")
    tenth, second, _ = moving_sweep.run_fault(moving.leaning(0, tmp_path), interim, Fault("", ""))
    assert (tenth < 10, second < 3) == (True, True)
    assert quiet(moving, interim, moving.head.reported) > 3


@pytest.mark.timeout(200)
def test_a_random_rig_whose_microphones_the_head_can_touch_is_safe(tmp_path):
    moving = moving_sweep.MovingRig(
        moving_sweep.random_rig(19, moving_sweep.OWN_MOVEMENT), window=64
    )
    with pytest.warns(UserWarning, match="too near to a microphone"):
        loop = CompiledLoop(moving.controller, tmp_path, "-O3")
    assert moving_sweep.run_fault(moving, loop, Fault("", ""))[2] == 0
    for fault in moving_sweep.tracker_faults(moving):
        tenth, second, _ = moving_sweep.run_fault(moving, loop, fault)
        assert (tenth < 10, second < 3) == (True, True), fault[:2]


@pytest.fixture(scope="module")
def cramped(tmp_path_factory):
    """A head that leans to 4 cm from a loudspeaker, where the drive changes fast with the pose."""
    moving = moving_sweep.MovingRig(moving_sweep.random_rig(458, moving_sweep.OWN_MOVEMENT))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loop = CompiledLoop(moving.controller, tmp_path_factory.mktemp("c"), "-O3")
    nearest = distances(moving.rig.targets, moving.rig.loudspeakers).min(axis=0).argmin()
    return moving.leaning(nearest, tmp_path_factory.mktemp("lean")), loop


@pytest.mark.timeout(200)
def test_a_head_by_a_loudspeaker_is_not_muted(cramped):
    assert moving_sweep.run_fault(*cramped, Fault("", ""))[2] == 0


@pytest.mark.timeout(200)
def test_a_head_by_a_loudspeaker_is_safe_with_a_tracker_that_is_3_cm_off(cramped):
    faults = [each for each in moving_sweep.leaning_faults(cramped[0]) if "3 cm" in each.kind]
    assert max(moving_sweep.run_fault(*cramped, fault)[1] for fault in faults) < 3


def test_the_ceiling_keeps_its_witnesses_at_every_pose(moving):
    """Filters of halves that were dealt anew at each pose would fit no polynomial."""
    loop, tracking = moving.controller.loop, moving.controller.tracking
    unused = ~loop.bound.estimate.any(axis=0)
    assert unused.any()
    assert not tracking.estimate[:, :, unused].any()


def heard_and_played(moving, loop, reported, poses):
    """The paths keep still, so that what the sensors heard can be worked out from the drive."""
    audio = moving.audio[: poses * POSE_STEP]
    head = moving_sweep.Head(0 * moving.head.changes, reported)
    drive = loop.run(moving.setup, audio, head=head)[1]
    return (audio + convolve(moving.setup.paths, drive))[:, :9], drive


@pytest.mark.parametrize("is_given_once", [False, True])
def test_sfr_warm_stretches_each_pose_as_the_engine_does(moving, loop, is_given_once):
    # The header doubts a lone pose after 16 steps, and an engine has no gate.
    steps = 15 if is_given_once else 64
    reported, audio = moving.head.reported.copy(), moving.audio[: steps * POSE_STEP]
    if is_given_once:
        reported[1:] = np.inf
    head = moving_sweep.Head(0 * moving.head.changes, reported)
    drive = loop.run(moving.setup, audio, start=POSE_STEP, head=head, warming=6)[1]
    heard = (audio + convolve(moving.setup.paths, drive))[:, :9]
    engine, played = running(Engine, moving.controller), []
    engine.warm(6)
    for block, pose in zip(np.split(heard, steps), reported, strict=False):
        if np.isfinite(pose).all():
            engine.move(pose)
        played.append(engine.run(block))
    assert drive.any()
    assert nmse(np.vstack(played), drive) < -35


def test_the_header_and_the_stream_doubt_a_tracker_alike(moving, loop):
    reported = moving.head.reported.copy()
    reported[:12] += 0.3
    reported[35:40] += (0.04, 0, -0.02)
    reported[42:46] += (0, 0, 0.08)
    reported[50:70], reported[82:102] = reported[50], np.inf
    reported[102:] = reported[102] + np.minimum(np.arange(len(reported) - 102), 15)[
        :, None, None
    ] * (0, 0, 0.005)
    reported[120:] = np.inf
    heard, drive = heard_and_played(moving, loop, reported, 140)
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        assert nmse(streamed(moving.controller.stream(), heard, reported), drive) < -50
    said = " ".join(str(each.message) for each in caught)
    assert said.count("given only once. The controller plays untracked.") == 2
    assert "not come back. The controller plays untracked." in said
    for words in ("has jumped", "has stopped"):
        assert f"so the drive is silent. The tracker {words}" in said
    assert drive[130 * POSE_STEP :].any()
    assert not drive[135 * POSE_STEP :].any()


def test_the_header_and_the_stream_doubt_a_tracker_that_is_stuck_from_the_start(moving, loop):
    reported = 0 * moving.head.reported + EARS
    heard, drive = heard_and_played(moving, loop, reported, 48)
    with pytest.warns(UserWarning, match="repeats one pose"):
        assert nmse(streamed(moving.controller.stream(), heard, reported), drive) < -50


def test_the_header_and_the_stream_doubt_a_tracker_that_only_jitters(moving, loop):
    reported = moving_sweep.tracker_on_a_desk(moving).reported
    reported[140:] += np.minimum(np.arange(len(reported) - 140), 20)[:, None, None] * (0, 0, 0.001)
    heard, drive = heard_and_played(moving, loop, reported, 180)
    with pytest.warns(UserWarning, match="has not moved for 2 s"):
        assert nmse(streamed(moving.controller.stream(), heard, reported), drive) < -50


def running(kind, controller):
    engine = kind(Setup(9, 2, 9, 2, 8000.0, 1, 1000.0))
    engine.offer(Program(controller.loop, Wiring(tuple(range(9)), (1.0,) * 9), controller.tracking))
    engine.permit(2**40, 0.5)
    return engine


@pytest.mark.filterwarnings("ignore:.*(beyond the range|all zeros|Microphone|Upstream|touches)")
def test_the_header_and_both_engines_follow_the_stream(moving, loop):
    reported = moving.head.reported.copy()
    glide = np.sin(np.linspace(0, np.pi, 18))[:, None, None]
    reported[35:40] = 0
    reported[50:68] += glide * (0.08, 0, 0)
    reported[70:88] -= glide * (0.06, -0.02, 0)
    heard, drive = heard_and_played(moving, loop, reported, 96)
    controller = moving.controller
    assert nmse(streamed(controller.stream(), heard, reported), drive) < -50
    for kind in ENGINES:
        engine, played = running(kind, controller), []
        for block, pose in zip(np.split(heard, 96), reported, strict=False):
            engine.move(pose)
            played.append(engine.run(block))
        # The engine's high-pass at 1 Hz turns the phase a little.
        assert nmse(np.vstack(played), drive) < -35


@pytest.mark.parametrize("kind", ENGINES)
@pytest.mark.parametrize("poses_before", [0, 30])
def test_silence_reaches_the_engine_from_another_process_and_after_a_burst(
    moving, loop, kind, poses_before
):
    heard, _ = heard_and_played(moving, loop, np.nan * moving.head.reported, 48)
    engine, blocks = running(kind, moving.controller), np.split(heard, 48)
    assert [engine.run(block) for block in blocks[:36]][-1].any()
    for pose in moving.head.reported[:poses_before]:
        engine.move(pose)
    engine.move(pickle.loads(pickle.dumps(SILENCE)))
    for block in blocks[36:]:
        engine.collect(POSE_STEP)
        drive = engine.run(block)
    assert not drive.any()


def test_a_jump_makes_no_click(moving):
    edge = random_poses(EARS, Motion(0.05, 45), 2, at_edge=True)
    loop = moving.controller.loop
    # With no paths back, no guard and no ceiling, the drive is the filter's output alone.
    deaf = loop._replace(feedback=0 * loop.feedback, residual_filter=0 * loop.residual_filter)
    deaf = deaf._replace(bound=loop.bound._replace(needs=np.full(2, 1e9), harm=np.full(4, 1e6)))
    tracking = moving.controller.tracking
    controller = replace(
        moving.controller, loop=deaf, tracking=tracking._replace(feedback=0 * tracking.feedback)
    )
    tone = np.outer(
        np.sin(2 * np.pi * 200 / 8000 * np.arange(80 * POSE_STEP)), moving.audio.std(axis=0)[:9]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        drive = streamed(controller.stream(), 0.1 * tone, edge[np.arange(80) // 4 % 2])[5000:]
    bend = np.abs(np.diff(drive, 2, axis=0)).max() / np.abs(drive).max()
    # The corners of a fade add to the tone's own bend. A step would make it ten times as large.
    assert 0 < bend < 2 * (2 * np.pi * 200 / 8000) ** 2


def test_beyond_the_range_the_drive_fades_and_nothing_is_extrapolated(moving):
    controller = moving.controller
    poses = controller.tracking.poses
    tracking = controller.tracking._replace(poses=poses._replace(gains=np.eye(21)[0]))

    def taps(targets):
        loop = tracking.filters_at(controller.loop, targets)
        return loop.gain * loop.control

    at_edge = taps(EARS + (0.05, 0, 0))
    gains = [
        np.vdot(taps(EARS + (x, 0, 0)), at_edge) / np.vdot(at_edge, at_edge)
        for x in (0.055, 0.08, 0.2)
    ]
    assert gains == pytest.approx([1, 0.69, 0], abs=0.05)
    assert nmse(taps(EARS + (0.08, 0, 0)), gains[1] * at_edge) < -80
    for far in (EARS[::-1], 100 * EARS, posed(EARS, np.zeros(3), np.array([0, 0, 2.0]))):
        assert not taps(far).any()
    stream = controller.stream()
    for pose, words in ((EARS + 0.2, "beyond the range.* silent"), (0 * EARS, "plays untracked")):
        with pytest.warns(UserWarning, match=words):
            stream.move(pose)
    touching = tracking.poses._replace(obstacles=np.array([[0.12, 0, 0]]))
    assert "touches" in touching.describe(EARS + (0.045, 0, 0))
    for pose in (EARS[:1], EARS.T, "ears"):
        with pytest.raises(sfr_ros.SfrError, match=r"shape \(2, 3\)"):
            stream.move(pose)


def test_a_saved_controller_follows_as_before(moving, tmp_path):
    controller = moving.controller
    controller.save(tmp_path / "c.npz")
    loaded = sfr_ros.load(tmp_path / "c.npz")
    assert np.array_equal(loaded.expected_tracked_dba, controller.expected_tracked_dba)
    heard, poses = moving.audio[:3200, :9], moving.head.reported
    assert np.array_equal(*(streamed(each.stream(), heard, poses) for each in (loaded, controller)))


def test_a_filter_is_carried_to_another_pose_as_a_new_design_would_have_it(moving):
    given = {
        "body": "head",
        "loudspeakers": RIG.loudspeakers,
        "paths": moving.setup.paths[:512, :8],
    }
    here = PoseModel(sfr_ros.design(RIG.microphones, EARS, **given))
    pose = posed(EARS, np.array([0.02, -0.03, 0]), np.array([0, 0, 0.5]))
    back = PoseModel(here.filter_at(pose)).filter_at(EARS)
    assert here.filter_at(pose).acoustics.propagation.centre == pytest.approx((0.02, -0.03, 0))
    assert nmse(back.secondary_paths, here.filter_at(EARS).secondary_paths) < -15


def test_what_cannot_follow_says_so(moving):
    heard, paths = moving.learned, moving.setup.paths[:512]
    trained = sfr_ros.train(
        heard[:, :8], heard[:, 9:], RIG.microphones, EARS,
        loudspeakers=RIG.loudspeakers, paths=paths[:, :8], target_paths=paths[:, 9:],
    )  # fmt: skip
    given = heard[:, :8], heard[:, 8:9], paths[:, 8:9]
    with pytest.warns(UserWarning, match="trained at fixed targets cannot follow"):
        controller = sfr_ros.design_controller(trained, *given, motion=(0.05, 45))
    controller.stream().move(None)
    with pytest.raises(sfr_ros.SfrError, match="for a still head"):
        controller.stream().move(EARS)
    for motion in ((5, 45), (0.05,), (0.05, 180), (-0.1, 0), "wide"):
        with pytest.raises(sfr_ros.SfrError, match="motion must be"):
            sfr_ros.design_controller(trained, *given, motion=motion)
