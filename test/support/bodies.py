"""Rigs with a body, on simulated and on measured sound."""

import numpy as np
import scipy.io
from helpers import DATA, ROOT, nmse, noise
from real_sound import Room, office_line, speech, true_error
from scipy import signal

import sfr_ros
from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.formats.positions.shapes import sphere
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.sources.simulated.fields import Sound, diffuse_field

_HEADREST = read_rig(ROOT / "config" / "headrest.yaml")
HEADREST, EARS = _HEADREST.microphones, _HEADREST.targets
#: Microphones, targets, body, and the error in dB that a model with the body reaches.
CASES = {
    "16 around a head": (sphere(16, 0.15), EARS, "head", -23.9),
    "32 on a sphere of 42 mm": (sphere(32, 0.042), sphere(12, 0.07), "rigid_sphere(0.042)", -24.6),
    "the headrest": (HEADREST, EARS, "head", -10.2),
}


def diffuse_around(microphones, targets, body, seconds=4, incident=False):
    """The microphones at 20 dB SNR against the incident sound, and the truth."""
    field, around = diffuse_field(Sound(), np.zeros(3), 150), propagation_for(body, 343.0, targets)
    places = (microphones, around), (targets, None if incident else around), (targets[:1], None)
    clean, truth, free = (field.render(field.transfer(*p), 0, 8000 * seconds) for p in places)
    return (clean / free.std() + 0.1 * noise(*clean.shape)) / 10, truth / free.std() / 10


def measured_sphere(body):
    """The incident field at z = ±8 cm against that at the centre, where they should be equal."""
    data = scipy.io.loadmat(DATA / "rigid_sphere" / "SOFiA_A2_struct.mat", simplify_cells=True)
    data = data["SOFiA_A2_struct"]
    turn, tilt = data["azimuth"], data["elevation"]
    points = 0.0875 * np.c_[np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)]
    chosen = np.argmax(sphere(16, 1) @ points.T, axis=1)
    responses = signal.resample_poly(data["irChOne"][:, chosen], 80, 441, axis=0)
    sound = signal.lfilter(
        signal.firwin(513, (70, 1000), pass_zero=False, fs=8000), 1, noise(32000, 1)[:, 0]
    )
    heard = Room(points[chosen], None, responses).play(sound, 20)[0]
    targets = [[0, 0, 0], [0, 0, 0.08], [0, 0, -0.08]]
    fir = sfr_ros.design(
        points[chosen], targets, window=20, body=body, incident=True, spectrum="flat"
    )
    output = fir.stream().process(heard)[1000:]
    return nmse(output[:, 1:], output[:, [0, 0]])


def training_scores(index):
    """On other sentences: trained, its variance, its forecast, and plain least squares."""
    room = office_line(index)
    (heard, truth), test = room.play(speech(0)[:32000], seed=1), room.play(speech(1))
    fir = sfr_ros.train(heard, truth, room.microphones, room.targets)
    stacked = [np.hstack([np.roll(a, lag, axis=0) for lag in range(20)]) for a in (heard, test[0])]
    plain = stacked[1] @ np.linalg.solve(stacked[0].T @ stacked[0], stacked[0].T @ truth)
    claims = (10 * np.log10(np.mean(each)) for each in (fir.variance, fir.expected_error(test[0])))
    return true_error(fir, *test), *claims, nmse(plain[400:-200], test[1][400:-200])
