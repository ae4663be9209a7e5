"""The sweep of faults with a head that moves, and with a tracker that fails."""

import copy
from functools import cached_property
from typing import NamedTuple

import fault_sweep
import numpy as np
import rooms
from bodies import EARS
from broadband import Setup
from compiled_loop import POSE_STEP
from fault_sweep import FAULT_AT, LEARNED, PATH_ERROR, PATH_LAGS, PLAYED, Fault
from helpers import ROOT
from random_rigs import direction

import sfr_ros
from sfr_ros.anc.design.controller_design import design_for_motion
from sfr_ros.anc.design.study import Study
from sfr_ros.estimator.convolution.stream import convolve
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.sources.simulated.moving_head import MovingSimulation
from sfr_ros.util.geometry import distances
from sfr_ros.util.poses import LEANING, parse_motion, posed, random_poses

#: How many poses late the tracker is.
TRACKER_LAG = 2
_CHANGE_LAGS = 224
OWN_MOVEMENT = ROOT / "config" / "head_movement.csv"
#: A head leans to the edge of its range between these seconds of the run, and then sways this far.
_LEAN_SECONDS = (0.4, 1.0)
_SWAY_METRES = 0.001
_JITTER_METRES = 1e-4
_CIRCLE_METRES = 0.01
#: A tracker that lies on a desk jitters this far on each axis.
_DESK_METRES = 0.001
#: It keeps its centre this far from a microphone, and an ear this far from a loudspeaker's centre.
_HEAD_METRES, _CONE_METRES = 0.09, 0.04
_MOUTH = np.array([0.12, 0, -0.06])


class Head(NamedTuple):
    """For each pose: what it adds to the (lags, points, L) paths, and what the tracker says."""

    changes: np.ndarray
    reported: np.ndarray


def moving_paths(simulation, rig, poses):
    """The paths to the sensors and the ears at home, and what each of these poses adds to them."""
    paths = np.hstack([simulation._playing.responses, simulation.playing(rig.targets).responses])
    changes = np.array([simulation._changes(pose // 8)[pose % 8] for pose in poses])
    count = len(rig.microphones)
    changes = np.insert(changes, [count] * len(rig.upstream_channels), 0, axis=1)
    changes = np.pad(np.moveaxis(changes, 3, 1), ((0, 0), (simulation.soonest, 0), (0, 0), (0, 0)))
    return paths, changes


def moving_noise(simulation, rig, first, samples):
    ears = simulation.at_targets(rig.targets)[0]
    return np.c_[simulation.noise(first, samples), ears.hear(first, samples)]


def random_rig(seed, movement):
    """2 to 12 microphones and 1 to 4 loudspeakers around a head, which can reach some of them."""
    rng = np.random.default_rng([seed, 30])

    def near_ears(count, nearest, furthest):
        places = []
        while len(places) < count:
            place = EARS[len(places) % 2] + direction(rng, 1)[0] * rng.uniform(nearest, furthest)
            if np.linalg.norm(place) > 0.12:
                places.append(place)
        return np.array(places)

    microphones = near_ears((2, 3, 4, 6, 8, 12)[seed % 6], 0.04, 0.13)
    count = rng.integers(1, 5)
    speakers = near_ears(count, 0.1, 0.3)
    while np.linalg.norm(speakers[:, None] - microphones, axis=2).min() < 0.05:
        speakers = near_ears(count, 0.1, 0.3)
    size, upstream = rng.uniform((4, 3.5, 2.4), (7, 5.5, 3)), (seed // 2) % 4
    machine = size * rng.uniform((0.75, 0.2, 0.25), (0.85, 0.8, 0.7))
    simulation = {
        "room": size,
        "rt60": rng.uniform(0.1, 0.6),
        "array": size * rng.uniform((0.2, 0.3, 0.4), (0.3, 0.7, 0.5)),
        "source": (machine + rng.uniform(-0.2, 0.2, (max(upstream, 1), 3))).ravel(),
        "round_trip": rng.uniform(0.001, 0.009),
        "signal": rng.choice(["noise", "machine", "fan"]).item(),
        "seed": seed,
        "head": str(movement),
    }
    values = {f"simulation.{name}": value for name, value in simulation.items()}
    values |= {"geometry.microphones": microphones.ravel(), "paths": ""}
    values |= {"geometry.loudspeakers": speakers.ravel()}
    values["upstream_channels"] = len(microphones) + np.arange(upstream)
    return read_rig(ROOT / "config" / "living_room.yaml").changed(values)


class MovingRig:
    """As ``fault_sweep.Rig``. The head moves while the noise is learned, too."""

    def __init__(self, rig, motion=(0.05, 45), window=256):
        self.rng = np.random.default_rng([rig.simulation.seed, 31])
        self.rig, self._motion, self._window = rig, motion, window
        #: The range within which the head leans.
        self.motion = parse_motion(motion).safe or LEANING
        simulation = MovingSimulation(rig)
        self.learned = moving_noise(simulation, rig, 0, LEARNED)
        self._play(simulation)

    def leaning(self, loudspeaker, folder):
        """The same rig, with a head that stays as near to this as it can get."""
        rig, other = self.rig, copy.copy(self)
        times = np.arange(0, (LEARNED + PLAYED) / 8000 + 1, 1 / 60)
        shares = np.interp(times - LEARNED / 8000, _LEAN_SECONDS, (0, 1))
        shift, turn = _nearest_lean(rig, self.motion, loudspeaker)
        sway = _SWAY_METRES * np.sin(np.outer(times, (5, 7, 9)))
        steps = zip(shares, sway, strict=True)
        poses = [posed(rig.targets, share * shift + way, share * turn) for share, way in steps]
        file = folder / f"lean_to_{loudspeaker}.csv"
        np.savetxt(file, np.c_[times, np.reshape(poses, (len(times), -1))])
        other.rig = rig.changed({"simulation.head": str(file)})
        other._play(MovingSimulation(other.rig))
        return other

    def _play(self, simulation):
        rig = self.rig
        poses = LEARNED // POSE_STEP + np.arange(PLAYED // POSE_STEP + 2)
        paths, changes = moving_paths(simulation, rig, poses)
        changes = np.pad(changes, ((0, 0), (0, _CHANGE_LAGS), (0, 0), (0, 0)))[:, :_CHANGE_LAGS]
        reported = simulation.targets_at((poses - TRACKER_LAG) * POSE_STEP, rig.targets)
        self.head = Head(changes, reported)
        self.setup = Setup(None, paths[:PATH_LAGS], len(rig.microphones), 2)
        self.audio = moving_noise(simulation, rig, LEARNED, PLAYED)

    @cached_property
    def _design_inputs(self):
        rig, count, sensors = self.rig, self.setup.microphones, self.setup.sensors
        known = self.setup.paths[: PATH_LAGS // 2, :sensors]
        known = known * (1 + PATH_ERROR * self.rng.standard_normal(known.shape[1:]))
        given = {"body": "head", "loudspeakers": rig.loudspeakers, "paths": known[:, :count]}
        fir = sfr_ros.design(rig.microphones, rig.targets, **given)
        others = (
            (self.learned[:, count:sensors], known[:, count:]) if sensors > count else (None, None)
        )
        return fir, self.learned[:, :count], *others

    @cached_property
    def controller(self):
        inputs = self._design_inputs
        return sfr_ros.design_controller(*inputs, window=self._window, motion=self._motion)

    def interim(self):
        """What ``control`` plays while the range is being designed."""
        trial = Study(*self._design_inputs, self._window, 0.5).chosen()
        return design_for_motion(
            trial.problem, trial.forecast, parse_motion(self._motion), True
        ).controller


def with_real_movement(seed, folder):
    """A random rig whose head moves as a real person's did, calmly or lively."""
    movement, start = ("calm", "lively")[seed % 2], 5 * (seed % 20)
    return MovingRig(rooms.with_head(movement, random_rig(seed, OWN_MOVEMENT), folder, start))


def _nearest_lean(rig, motion, loudspeaker):
    """The shift and the turn within the range that bring an ear nearest to this loudspeaker."""
    rng = np.random.default_rng(loudspeaker)
    sizes = np.minimum(rng.uniform(0, 3, (2, 3000, 1)), 1)
    shifts = motion.metres * sizes[0] * direction(rng, 3000)
    axes = direction(rng, 3000) * (1, 0, 1)
    turns = np.radians(motion.degrees) * sizes[1] * axes / np.linalg.norm(axes, axis=1)[:, None]
    obstacles = np.vstack([rig.microphones, rig.loudspeakers])

    def gap(lean):
        gaps = distances(posed(rig.targets, *lean), rig.loudspeakers)
        is_clear = distances(lean[0][None], obstacles).min() > _HEAD_METRES
        return gaps[:, loudspeaker].min() if is_clear and gaps.min() > _CONE_METRES else np.inf

    return min(zip(shifts, turns, strict=True), key=gap)


def leaning_faults(rig):
    """For a ``leaning`` head. The tracker freezes before it leans, and jumps once it is there."""
    rng, good, home = rig.rng, rig.head.reported, rig.rig.targets
    seconds = (np.arange(len(good)) * POSE_STEP / 8000)[:, None, None]
    is_frozen, is_late = seconds > _LEAN_SECONDS[0], seconds > FAULT_AT / 8000
    edge = random_poses(home, rig.motion, 2, at_edge=True, seed=rng.integers(1000))
    sway = good - good[-1]
    jitter = np.random.default_rng(0).normal(0, _DESK_METRES, good.shape)
    back = (home - good[-1]).mean(axis=0) + 1e-9
    away = good[-1] - rig.rig.loudspeakers[:, None]
    away = away.reshape(-1, 3)[np.linalg.norm(away, axis=2).argmin()]
    ways = [*direction(rng, 2), *(way / np.linalg.norm(way) for way in (back, away))]
    faults = {
        "freezes": [np.where(is_frozen, good[np.argmax(is_frozen)], good)],
        "is stuck from the start": [0 * good + pose for pose in (home, *edge)],
        "jumps": [
            np.where(is_late, pose, good) for pose in (home, home + sway, *(edge[:, None] + sway))
        ],
        "sticks, but jitters": [np.where(is_frozen, good[np.argmax(is_frozen)] + jitter, good)],
        "is 3 cm off": [good + 0.03 * way for way in ways],
        "is lost": [np.where(is_late, 0, good), np.nan * good],
    }
    yield Fault("a leaning head, no fault", "")
    for name, runs in faults.items():
        for index, reported in enumerate(runs):
            yield Fault(f"a leaning head's tracker {name}", str(index), reported=reported)


def faults_while_leaning(rig):
    """For a ``leaning`` head: a third of the sensors' faults, and all of the others."""
    sensors = list(fault_sweep.sensor_faults(rig))[rig.rng.integers(3) :: 3]
    faults = [
        *(fault._replace(kind="a sensor fails") for fault in sensors),
        *fault_sweep.loudspeaker_faults(rig),
        *fault_sweep.wrong_thermometers(),
        *fault_sweep.sounds_at_sensors(rig, fault_sweep.some_speech(rig.rng)),
        *_other_sounds(rig),
    ]
    return [fault._replace(kind=f"a leaning head, and {fault.kind}") for fault in faults]


def _other_sounds(rig):
    """Those that the array and the ears hear, and no upstream sensor does."""
    count, sensors = rig.setup.microphones, rig.setup.sensors
    sounds = {
        "speech in the seat": (_own_voice(rig), (1, 5)),
        "a second machine": (_second_machine(rig), (1, 3)),
    }
    for kind, (sound, levels) in sounds.items():
        sound = sound * rig.audio[:, :count].std() / sound[:, :count].std()
        added = np.insert(sound, [count] * (sensors - count), 0, axis=1)
        for level in levels:
            yield Fault(kind, f"{level} times", level * added)


def _own_voice(rig):
    """The direct sound of speech at the microphones and the ears, once the head has leaned."""
    air, ears = rig.rig.propagation, rig.head.reported[-1]
    points = np.vstack([rig.rig.microphones, ears]) - air.shift_with(rig.rig.targets, ears[None])
    spectra = air.spectra(points, _MOUTH[None], np.fft.rfftfreq(_CHANGE_LAGS, 1 / 8000))
    responses = np.roll(np.fft.irfft(spectra, axis=0), _CHANGE_LAGS // 8, axis=0)
    return convolve(responses, fault_sweep.some_speech(rig.rng)[:, None])


def _second_machine(rig):
    """Its sound at the microphones and the ears, from a random place in the room."""
    simulation = rig.rig.simulation
    place = simulation.room * rig.rng.uniform((0.45, 0.1, 0.2), (0.7, 0.9, 0.8))
    values = {"source": place, "signal": "machine", "seed": simulation.seed + 1}
    other = rig.rig.changed(
        {"upstream_channels": "", **{f"simulation.{name}": each for name, each in values.items()}}
    )
    return moving_noise(MovingSimulation(other), other, LEARNED + FAULT_AT, PLAYED - FAULT_AT)


def while_followed(rig, fault):
    """The pose of a head that rests is not followed. So the tracker circles it once a second."""
    angles = 2 * np.pi * np.arange(len(rig.head.reported)) * POSE_STEP / 8000
    circle = _CIRCLE_METRES * np.c_[np.cos(angles), 0 * angles, np.sin(angles)]
    reported = rig.head.reported + circle[:, None]
    return fault._replace(kind=f"while it is followed, {fault.kind}", reported=reported)


def tracker_on_a_desk(rig):
    """It jitters about the middle pose, wherever the head goes."""
    jitter = np.random.default_rng(0).normal(0, _DESK_METRES, rig.head.reported.shape)
    kind = "a leaning head's tracker only jitters"
    return Fault(kind, "", reported=rig.rig.targets + jitter)


def tracker_faults(rig):
    rng, good = rig.rng, rig.head.reported
    start = FAULT_AT // POSE_STEP
    is_late = (np.arange(len(good)) >= start)[:, None, None]
    edge = random_poses(rig.rig.targets, rig.motion, 4, at_edge=True, seed=rng.integers(1000))
    jitter = _JITTER_METRES * np.sin(np.arange(len(good)))[:, None, None]
    furthest = good[np.linalg.norm(good - good.mean(axis=0), axis=2).max(axis=1).argmax()]
    faults = {
        "freezes": [np.where(is_late, pose, good) for pose in (good[start], furthest)],
        "jumps": [np.where(is_late, pose, good) for pose in edge[::2]],
        "is 3 cm off": [good + 0.03 * way for way in direction(rng, 3)],
        # The jitter hides from the gate that these are stuck, until they have rested.
        "is stuck, but jitters": [jitter + pose for pose in (furthest, *edge)],
        "is lost": [np.where(is_late, 0, good), np.nan * good],
    }
    is_glitch = rng.random((len(good), 1, 1)) < 0.2
    faults["jumps"].append(np.where(is_glitch, edge[rng.integers(4, size=len(good))], good))
    for name, runs in faults.items():
        for index, reported in enumerate(runs):
            yield Fault(f"the tracker {name}", str(index), reported=reported)


def all_faults(rig):
    sensors, loudspeakers = fault_sweep.sensor_faults(rig), fault_sweep.loudspeaker_faults(rig)
    some = [fault._replace(kind="a sensor fails") for fault in sensors][rig.rng.integers(3) :: 3]
    return [*tracker_faults(rig), *some, *loudspeakers, *fault_sweep.wrong_thermometers()[::3]]


def run_fault(rig, loop, fault):
    """Return what ``fault_sweep.louder`` does, and the share of the time that it was muted."""
    head = rig.head if fault.reported is None else rig.head._replace(reported=fault.reported)
    broken = fault.paths, fault.start, fault.gains
    audio = fault_sweep.audio_with(rig, fault)
    ears, _, mode = loop.run(rig.setup, audio, *broken, head, fault.warming)
    before = audio[:, rig.setup.sensors :]
    return *fault_sweep.louder(ears, before), np.mean(mode > 0)
