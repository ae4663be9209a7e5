"""The secondary paths, and what they show of the sensors while a controller may be playing."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.attenuation import Attenuation, compare_spectra
from sfr_ros.anc.design.design_problem import whole_spectra
from sfr_ros.anc.design.estimate import Estimate
from sfr_ros.anc.design.wiener import statistics
from sfr_ros.anc.runtime.warming import stretched
from sfr_ros.estimator.convolution.stream import convolve, padded_alike
from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.model.loudspeakers import Loudspeakers
from sfr_ros.streaming.fractional_delay import delayed
from sfr_ros.util.block import Block, same_rate
from sfr_ros.util.fft import fast_length
from sfr_ros.util.levels import decibels
from sfr_ros.util.spectra import band_power

_FRAME_SECONDS = 0.064


class SecondaryPaths(NamedTuple):
    """What is known of the loudspeakers.

    Attributes:
        filter: with their paths to the microphones and the targets, as measured.
        to_upstream: (T, R, L), as measured.
        delays: how many samples later each one is now.
    """

    filter: Filter
    to_upstream: np.ndarray
    delays: tuple[float, ...]

    @property
    def loudspeakers(self) -> Loudspeakers:
        """Those of the filter."""
        assert self.filter.loudspeakers is not None
        return self.filter.loudspeakers

    @property
    def to_sensors(self) -> np.ndarray:
        """(T, K, L): the microphones, and then the upstream sensors."""
        return np.hstack(padded_alike(self.loudspeakers.to_microphones, self.to_upstream, least=2))

    def with_measured_delay(self) -> "SecondaryPaths":
        """Return the secondary paths with the probed delay: G′ = G·e^(−jωτ)."""
        delays = np.array(self.delays)
        return self.changed(lambda paths: delayed(paths, delays))._replace(
            delays=(0.0,) * len(delays)
        )

    def warmed(self, kelvin: float) -> "SecondaryPaths":
        """Return the secondary paths in air that is this much warmer."""
        origin = self.loudspeakers.round_trip
        return self.changed(lambda paths: stretched(paths, kelvin, origin)) if kelvin else self

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "SecondaryPaths":
        """Return what ``change`` makes of the paths to the sensors and to the targets."""
        speakers = replace(
            self.loudspeakers,
            to_microphones=change(self.loudspeakers.to_microphones),
            to_targets=change(self.loudspeakers.to_targets),
        )
        fir = replace(self.filter, loudspeakers=speakers)
        return SecondaryPaths(fir, change(self.to_upstream), self.delays)

    def fits(self, frame: Block) -> bool:
        """Whether the frame has these paths' sensors and loudspeakers, at its rate."""
        counts = len(self.filter.microphones), len(self.delays), self.to_upstream.shape[1]
        found = frame.split()[0].shape[1], frame.loudspeakers, frame.upstream
        return counts == found and same_rate(frame.sample_rate, self.filter.sample_rate)

    def noise(self, frames: Block) -> np.ndarray:
        """Return the (N, K) sensors less the loudspeakers' sound, from where that is known."""
        heard, drive = frames.split()
        paths = self.to_sensors.astype(np.float32)
        noise = np.hstack([heard, frames.upstream_audio]) - convolve(paths, drive)
        return noise[len(paths) :]


class RunSounds(NamedTuple):
    """The noise at the (N, M) microphones and the (N, P) targets, and what the drive adds there.

    They start at sample ``first`` of their frames.
    """

    array: np.ndarray
    noise: np.ndarray
    added: np.ndarray
    first: int


def estimated_quiet(states: list[tuple[SecondaryPaths, Estimate]], frames: Block) -> Attenuation:
    """Return how much quieter the drive made each target. Each state holds for an equal stretch."""
    paths, estimate = states[-1]
    spectra = run_spectra(paths.filter, estimate, run_sounds(states, frames))
    return compare_spectra(*spectra, paths.filter.band)


def quiet_of_taps(
    all_taps: list[np.ndarray], paths: SecondaryPaths, estimate: Estimate, noise: np.ndarray
) -> np.ndarray:
    """Return the dB within the band by which each (W, L, K) filter would lower the (N, K) noise."""
    fir, to_targets = paths.filter, paths.with_measured_delay().loudspeakers.to_targets
    before = estimate.audio(noise[:, : len(fir.microphones)])
    sounds = [before, *(before + convolve(to_targets, convolve(each, noise)) for each in all_taps)]
    filled = min(max(map(len, all_taps)) + len(to_targets), len(noise) // 2)
    settled = slice(filled, -estimate.filter.window)
    powers = np.array([band_power(x[settled], fir.sample_rate, fir.band).sum() for x in sounds])
    return decibels((powers[0] + 1e-30) / (powers[1:] + 1e-30))


def run_sounds(states: list[tuple[SecondaryPaths, Estimate]], frames: Block) -> RunSounds:
    """Take the frames apart, with each state for an equal stretch."""
    paths, estimate = states[-1]
    fir, lead_in = paths.filter, len(paths.to_sensors)
    # The estimate looks a little way back and ahead.
    margin = min(
        estimate.filter.window + abs(estimate.filter.horizon), (len(frames.audio) - lead_in) // 4
    )
    edges = np.linspace(margin, len(frames.audio) - lead_in - margin, len(states) + 1).astype(int)
    parts = []
    for state, start, stop in zip(states, edges, edges[1:], strict=False):
        stretch = frames.part(start - margin, stop + lead_in + margin)
        parts.append(_sounds(*state, stretch)[margin:-margin])
    array, noise, added = np.hsplit(
        np.vstack(parts), np.cumsum([len(fir.microphones), len(fir.targets)])
    )
    return RunSounds(array, noise, added, lead_in + margin)


def run_spectra(
    fir: Filter, estimate: Estimate, sounds: RunSounds
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (F,) frequencies, and the (F, P) power at the targets with no control and with."""
    length = 2 * fast_length(round(_FRAME_SECONDS * fir.sample_rate / 2))
    heard = statistics(sounds.array, np.hstack([sounds.noise, sounds.noise + sounds.added]), length)
    before, after = np.hsplit(heard.at_targets, 2)
    frequencies = np.fft.rfftfreq(length, 1 / fir.sample_rate)
    return frequencies, *whole_spectra(
        fir, estimate, frequencies, heard.sensor_csd, before, after - before
    )


def _sounds(paths: SecondaryPaths, estimate: Estimate, frames: Block) -> np.ndarray:
    """Return the noise at the microphones and at the targets, and what the drive adds there."""
    array = paths.noise(frames)[:, : len(paths.filter.microphones)]
    added = convolve(paths.loudspeakers.to_targets, frames.split()[1])[-len(array) :]
    return np.hstack([array, estimate.audio(array), added])
