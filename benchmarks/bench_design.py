"""Design time on the large rig."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import reference
from bodies import EARS, HEADREST
from helpers import LARGE, flat, noise
from timing import Row, ratio, seconds

import sfr_ros
from sfr_ros.estimator.designer import Designer
from sfr_ros.estimator.lmmse import Estimator
from sfr_ros.estimator.problem import make_problem
from sfr_ros.estimator.selection.methods import select

_METHODS = ("best", "paper")


def cold(rig: tuple = LARGE, **settings: Any) -> sfr_ros.Filter:
    """Design the paper's filter with nothing cached, unless the settings name another."""
    return Designer().design(make_problem(*rig, **{"window": 20, "spectrum": "flat", **settings}))


def _natural_against_flat() -> Iterator[Row]:
    for name, rig, body in (("The large rig", LARGE, None), ("A head", (HEADREST, EARS), "head")):
        for rate in (8000, 48000):
            design = partial(cold, rig, body=body, sample_rate=rate)
            times = seconds(partial(design, spectrum="natural"), design, rounds=11)
            yield ratio(f"{name} at {rate} Hz, natural against flat", *times, 0.5)
    audio = noise(256, len(LARGE[0]))
    streams = (cold(spectrum=name).stream() for name in ("natural", "flat"))
    times = seconds(*(partial(each.process, audio) for each in streams), rounds=31, calls=30)
    yield ratio("Streaming on the large rig, natural against flat", *times, 0.95)


def rows() -> Iterator[Row]:
    """Yield the rows."""
    error = np.abs(cold().taps - reference.design(*LARGE, 20)[0]).max()
    ours = seconds(cold, rounds=11)[0]
    literal = seconds(partial(reference.design, *LARGE, 20), rounds=1)[0]
    also = f", taps within {error:.0e}"
    yield ratio("Cold design against the literal sum", ours, literal, 60, also, error <= 1e-6)

    # Both methods start from the same covariances, so the cold design is left out of their times.
    estimator = Estimator(make_problem(*LARGE, window=20, spectrum="flat"))
    shared = estimator.kyy, estimator.kuy(LARGE[1]), estimator.model.noise
    for budget in (50, 189, 500):
        best, paper = (
            10 * np.log10(cold(budget=budget, selection=name).variance.mean()) for name in _METHODS
        )
        also = f", variance {best:.3f} against {paper:.3f} dB"
        times = seconds(*(partial(select, name, *shared, budget) for name in _METHODS), rounds=9)
        yield ratio(f"`best` against `paper`, K = {budget}", *times, 5, also, best <= paper)

    rng = np.random.default_rng(0)
    ours = seconds(cold, rounds=11)[0]
    warm = seconds(lambda: flat(LARGE[0], rng.uniform(-0.3, 0.3, (2, 3)), window=20), rounds=101)
    yield ratio("Two new targets against the cold design", warm[0], float(ours), 20)
    yield from _natural_against_flat()
