"""Measuring and training on random rigs that have no fault."""

import numpy as np
from bodies import EARS, HEADREST
from headrest import SPEAKERS
from takes import MLS, NOISE, SWEEP, banded, hear, late, room

from sfr_ros.anc.paths.measurement import fit_paths
from sfr_ros.anc.paths.plausibility import hold_against_geometry
from sfr_ros.estimator.loudspeaker_paths import Layout
from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.learning.training import Take, train_filter
from sfr_ros.paper.shoebox import ARRAY_IN_ROOM, ROOM_SIZE


def warnings_of_a_healthy_rig(seed):
    """Measure and train on a rig that is surveyed 1 cm off. Odd seeds have a head."""
    rng = np.random.default_rng([seed, 20])

    def off(points):
        offsets = rng.standard_normal(points.shape)
        return points + 0.01 * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)

    air = propagation_for("head" * (seed % 2), 343.0, EARS)
    microphones = HEADREST * rng.uniform(0.95, 1.3) + rng.uniform(-0.01, 0.01, (8, 3))
    speakers = SPEAKERS * rng.uniform(1.2, 2.5) + rng.uniform(-0.04, 0.04, (2, 3))
    source = rng.uniform(0.2, np.array(ROOM_SIZE) - 0.2) - ARRAY_IN_ROOM
    source *= max(0.7 / np.linalg.norm(source), 1)
    paths = room(np.vstack([microphones, EARS]), np.vstack([speakers, source]), air)
    paths *= 10 ** (rng.uniform(-1, 1, (10, 1)) / 20)
    drive = [NOISE, np.kron(np.eye(2), SWEEP[:, None]), np.c_[MLS, np.roll(MLS, 16000)]][seed % 3]
    heard = late(hear(drive, paths[:, :8, :2], rng.uniform(1e-4, 3e-3)), rng.integers(800))
    found, surveyed = fit_paths(drive, heard, 8000), off(microphones)
    judged = hold_against_geometry(found.responses, surveyed, off(speakers), air, 8000)
    sound = hear(banded(2, seed), paths[:, :, 2:], 1e-3)
    layout = Layout(surveyed, EARS, air, False, 8000.0)
    _, cautions = train_filter([Take(sound[:, :8], sound[:, 8:])], layout, 10, 0)
    return [
        *found.cautions,
        *filter(None, [found.refusal]),
        *judged.microphone_faults,
        *judged.loudspeaker_faults,
        *["the seat was empty"] * (judged.propagation is not air),
        *judged.dead,
        *cautions,
    ]
