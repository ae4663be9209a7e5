"""Geometry, signals and files that many tests use."""

import functools
import time
from pathlib import Path

import numpy as np
import pytest
import yaml

import sfr_ros
from sfr_ros.formats.positions.shapes import circle, disc, line, sphere
from sfr_ros.sources.simulated.fields import Sound, diffuse_field

ROOT = Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data"
FAULTS = DATA.parent / "faults"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")

RING, DISC = circle(8, 0.1), disc(0.05, 0.01)
TARGETS = np.array([[0.0, 0.0, 0.0], [0.03, 0.01, 0.0], [-0.02, 0.04, 0.0]])
LARGE = sphere(50, 0.5), line(152, (-1, 0, 0), (1, 0, 0))
#: Settings whose design takes many seconds.
SLOW = {"window": 400, "budget": 1500, "selection": "paper"}


def flat(*arguments, **settings):
    """Design the paper's filter."""
    return sfr_ros.design(*arguments, spectrum="flat", **settings)


def wait(condition, what="the condition", seconds=20):
    """Return the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.005)
    return value


def noise(samples, channels=8, seed=0):
    return np.random.default_rng(seed).standard_normal((samples, channels)).astype(np.float32)


def nmse(estimate, truth):
    return 10 * np.log10(np.sum((estimate - truth) ** 2) / np.sum(truth**2) + 1e-30)


@functools.cache
def diffuse(seconds=4, rate=8000):
    """The ring at 20 dB SNR and the truth at TARGETS, at about a tenth of full scale."""
    field = diffuse_field(Sound(rate), np.zeros(3), 200)
    audio = field.render(field.transfer(np.vstack([RING, TARGETS])), 0, int(seconds * rate))
    audio *= 0.1 / audio.std()
    return audio[:, :8] + 0.01 * noise(len(audio)), audio[:, 8:]


def write_rig(folder, name="rig.yaml", **settings):
    """Write a rig of the ring and TARGETS. In a name, a double underscore stands for a dot."""
    values = {"geometry.microphones": "circle(8, radius=0.1)", "geometry.targets": TARGETS}
    values.update({key.replace("__", "."): value for key, value in settings.items()})
    plain = {
        key: np.ravel(value).tolist() if isinstance(value, np.ndarray) else value
        for key, value in values.items()
    }
    plain = {key: str(value) if isinstance(value, Path) else value for key, value in plain.items()}
    (folder / name).write_text(yaml.safe_dump({"/**": {"ros__parameters": plain}}))
    return folder / name


def write_audio(path, audio, rate=8000, subtype="FLOAT", **options):
    pytest.importorskip("soundfile").write(path, audio, rate, subtype, **options)
    return path


def read_audio(path):
    return pytest.importorskip("soundfile").read(path, always_2d=True)[0]
