"""Controllers that were told nothing of a lean, or of exchanged plugs, and then meet one."""

import copy
import tempfile
import warnings
from pathlib import Path

import moving_sweep
import numpy as np
from bodies import EARS
from broadband import quieter
from compiled_loop import CompiledLoop
from fault_sweep import Fault, louder
from helpers import ROOT

import sfr_ros
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.util.geometry import distances

NARROW = (0.02, 15)


def sitting_still(folder, seed=None):
    """A random rig, or the headrest in the dry room, with a head at rest."""
    table = folder / "still.csv"
    np.savetxt(table, [[time, *EARS.ravel()] for time in (0, 1)])
    headrest = read_rig(ROOT / "config" / "broadband.yaml")
    headrest = headrest.changed({"simulation.head": str(table), "paths": ""})
    rig = headrest if seed is None else moving_sweep.random_rig(seed, table)
    return moving_sweep.MovingRig(rig, motion=None)


def leaning_heads(still, folder):
    """The head leans as near as it can get to each of the two nearest loudspeakers."""
    gaps = distances(still.rig.targets, still.rig.loudspeakers).min(axis=0)
    return [still.leaning(loudspeaker, folder) for loudspeaker in gaps.argsort()[:2]]


def designed(still, motion=None, is_trained=False):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _designed(still, motion, is_trained)


def _designed(still, motion, is_trained):
    fir, *sound = still._design_inputs
    if is_trained:
        count, known = still.setup.microphones, still.setup.paths[:768]
        fir = sfr_ros.train(
            sound[0], still.learned[:, -2:], fir.microphones, fir.targets,
            loudspeakers=fir.loudspeakers.positions, paths=known[:, :count],
            target_paths=known[:, -2:],
        )  # fmt: skip
    return sfr_ros.design_controller(fir, *sound, motion=motion)


def play(controller, still, heads=()):
    """Return the dB that a still head gains, and the worst second of any head, tracked or not."""
    if not controller.taps.any():
        return 0.0, 0.0
    with tempfile.TemporaryDirectory() as folder:
        loop = CompiledLoop(controller, Path(folder), "-O2", "-march=native")
        ears, before = loop.run(still.setup, still.audio)[0], still.audio[:, -2:]
        seconds = [louder(ears, before)[1]]
        for head in heads:
            trackers = [
                np.full_like(head.head.reported, np.inf),
                *[None] * bool(controller.tracking),
            ]
            runs = (Fault("", "", reported=each) for each in trackers)
            seconds += [moving_sweep.run_fault(head, loop, run)[1] for run in runs]
    return quieter(ears[8000:], before[8000:]), max(seconds)


def exchanged(still, one, other):
    """The same rig, with two microphones' plugs exchanged before anything was measured."""
    order = np.arange(still.audio.shape[1])
    order[[one, other]] = other, one
    rig = copy.copy(still)
    for cached in ("controller", "_design_inputs"):
        vars(rig).pop(cached, None)
    rig.learned, rig.audio = still.learned[:, order], still.audio[:, order]
    rig.setup = still.setup._replace(paths=still.setup.paths[:, order])
    return rig
