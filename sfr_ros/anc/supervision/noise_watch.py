"""What the sensors show while a controller may play: any that has failed, and warmer air."""

import math
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.noise_model import NoiseModel
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.runtime.sensor_faults import JUDGED_SECONDS, SensorMonitor
from sfr_ros.anc.runtime.thermometer import Thermometer
from sfr_ros.anc.runtime.warming import MOST_KELVIN
from sfr_ros.estimator.model.propagation import kelvin_of, speed_ratio
from sfr_ros.streaming.recent_frames import RecentFrames

#: A longer stretch than this many seconds is heard only at its end.
_LONGEST_SECONDS = 2.0


class _Air(NamedTuple):
    """A thermometer, and the warming when its signature was learned."""

    thermometer: Thermometer
    warming: float


class NoiseWatch:
    """Belongs to one set of sensors, and outlives any model of the noise."""

    def __init__(self, microphones: int) -> None:
        self.sensors = SensorMonitor(microphones)
        self._microphones = microphones
        self._air: _Air | None = None
        self._heard_at = -math.inf

    @property
    def warming(self) -> float:
        """The kelvin by which the air is warmer than when the paths were measured."""
        if self._air is None:
            return 0.0
        ratio = speed_ratio(self._air.warming) * speed_ratio(self._air.thermometer.kelvin)
        return round(float(np.clip(kelvin_of(ratio), -MOST_KELVIN, MOST_KELVIN)), 2)

    @property
    def is_air_changing(self) -> bool:
        """Whether a change has been read, and awaits a second reading."""
        return self._air is not None and self._air.thermometer.is_changing

    def take_model(self, model: NoiseModel) -> None:
        """Take its signatures, except where an earlier one tells more."""
        # A failed sensor is held against how it sounded before.
        if not self.sensors.failed or self.sensors.signature is None:
            self.sensors.signature = model.problem.signature
        # The first signature is nearest in time to the paths, so it stays while it fits.
        signature, rate = model.problem.air_signature, model.problem.filter.sample_rate
        if signature is not None and (self._air is None or self._air.thermometer.reading is None):
            self._air = _Air(Thermometer(signature, self._microphones, rate), model.warming)

    def forget_air(self) -> None:
        """Take the paths to have been measured anew."""
        self._air = None

    def listen(self, recent: RecentFrames, paths: SecondaryPaths, now: float) -> None:
        """Hear what has come since the last time, once that is enough to judge."""
        fir = paths.filter
        new_seconds = min(abs(now - self._heard_at), _LONGEST_SECONDS)
        if new_seconds < JUDGED_SECONDS:
            return
        frames = recent.last_sound(new_seconds + len(paths.to_sensors) / fir.sample_rate)
        judged = round(JUDGED_SECONDS * fir.sample_rate)
        if not (frames and paths.fits(frames)):
            return
        noise = paths.warmed(self.warming).noise(frames)
        if len(noise) < judged:
            return
        self._heard_at = now
        heard = np.hstack([frames.split()[0], frames.upstream_audio])
        self.sensors.judge(heard[-judged:], noise[-judged:], fir.sample_rate, fir.band)
        if self._air:
            self._air.thermometer.hear(noise)

    def take_changed_upstream(self) -> str:
        """Return sentences on any upstream sensor with another gain, and take it as it now is.

        No estimate rests on such a gain, and its machine may be what has changed.
        """
        failed = self.sensors.failed
        changed = [each for each, gain in failed.items() if gain and each >= self._microphones]
        texts = [self.sensors.describe(each) for each in changed]
        for sensor in changed:
            del failed[sensor]
            self.sensors.signature = None
        return " ".join(texts)

    def trust_every_sensor(self) -> None:
        """Forget how the sensors sounded, if any has failed."""
        if self.sensors.failed:
            self.sensors.failed.clear()
            self.sensors.signature = None
