"""The probe beneath a drive on random rigs: does it tell a changed delay from an unchanged one?

The loop is open. The microphones hear the whole noise, which a drive would partly cancel.
"""

from collections.abc import Iterator
from multiprocessing import Pool
from typing import NamedTuple

import numpy as np
from random_rigs import delayed, random_rig
from real_sound import machine_clips
from timing import Row

from sfr_ros.anc.paths import probing
from sfr_ros.anc.paths.probing import Probe, ProbeOutcome
from sfr_ros.estimator.convolution.stream import convolve

_SEEDS = range(3000, 3100)
_RATE = 8000
_SAMPLES = round(probing.LONGEST_SECONDS * _RATE)
_CARD_STEPS = 2**15
_LIMIT = 0.5
_LEVEL_SAMPLES = round(probing.LEVEL_SECONDS * _RATE)


class Finding(NamedTuple):
    """The first verdict that was not unsure, and after how many seconds it came."""

    outcome: ProbeOutcome
    seconds: float


class Trial(NamedTuple):
    """With the delay as measured, and with a longer one. ``level`` is dB at the worst target."""

    unchanged: Finding
    changed: Finding
    level: float


def _judge(probe: Probe, heard: np.ndarray) -> Finding:
    count = 0
    outcome = ProbeOutcome.UNSURE
    while outcome is ProbeOutcome.UNSURE and count < _SAMPLES:
        count = probe.next_judged(count)
        all_valid = np.ones(count, bool)
        outcome = probe.judge_delay(heard[:count], probe.audio[:count], all_valid).outcome
    return Finding(outcome, count / _RATE)


def _trial(seed: int) -> Trial:
    clips = list(machine_clips().values())
    rig = random_rig(seed, np.resize(clips[seed % len(clips)], _SAMPLES))
    fir = rig.fir
    at_microphones, at_targets = rig.noise
    power = probing.noise_power(at_microphones[:_LEVEL_SAMPLES], _RATE, fir.band)
    probe = Probe(fir.loudspeakers, _RATE, fir.band, power, probing.UNDER_DRIVE, _LIMIT)
    played = np.round(probe.audio * _CARD_STEPS) / _CARD_STEPS

    count = len(fir.microphones)
    later = np.random.default_rng([seed, 23]).uniform(1, 40)
    unchanged = convolve(rig.paths, played)
    changed = convolve(delayed(rig.paths, later), played)
    shares = np.mean(unchanged[:, count:] ** 2, axis=0) / np.mean(at_targets**2, axis=0)
    return Trial(
        unchanged=_judge(probe, at_microphones + unchanged[:, :count]),
        changed=_judge(probe, at_microphones + changed[:, :count]),
        level=10 * np.log10(shares.max()),
    )


def _count(findings: list[Finding], outcome: ProbeOutcome) -> int:
    return sum(found.outcome is outcome for found in findings)


def _describe(findings: list[Finding], truth: ProbeOutcome) -> str:
    seconds = [found.seconds for found in findings if found.outcome is truth]
    unsure = _count(findings, ProbeOutcome.UNSURE)
    wrong = len(findings) - len(seconds) - unsure
    return (
        f"{len(seconds)} right, after a median of {np.median(seconds):.1f} s and at most "
        f"{max(seconds):.1f} s; {unsure} unsure; {wrong} wrong"
    )


def rows() -> Iterator[Row]:
    """Yield the rows."""
    if not machine_clips():
        return
    with Pool(2) as pool:
        trials = pool.map(_trial, _SEEDS, chunksize=5)
    changed = [each.changed for each in trials]
    none_missed = _count(changed, ProbeOutcome.SAME) == 0
    result = _describe(changed, ProbeOutcome.DELAYED)
    yield Row("The delay is up to 5 ms longer", result, "none wrong", none_missed)
    # A false alarm only pauses the drive for a full check.
    unchanged = [each.unchanged for each in trials]
    yield Row("The delay is unchanged", _describe(unchanged, ProbeOutcome.SAME))
    levels = [each.level for each in trials]
    result = f"median {np.median(levels):.0f} dB, at worst {max(levels):.0f} dB"
    yield Row("The whole probe against the noise at a target", result)
