"""Estimating the quiet that a controller gives, and holding it against its forecast. No ROS."""

import math
from collections import deque
from enum import Enum

import numpy as np

from sfr_ros.anc.attenuation import Attenuation, in_turn
from sfr_ros.anc.design.noise_model import DesignedController
from sfr_ros.anc.design.secondary_paths import estimated_quiet
from sfr_ros.anc.supervision.policy import Policy
from sfr_ros.streaming.recent_frames import RecentFrames

#: A moving head is judged at this many poses, of the second number that are kept.
_JUDGED_POSES = 10
_KEPT_POSES = 256
#: The step of the shortfall's running mean.
_USUAL_STEP = 0.1
#: With a target over this many metres from the middle of its range, less quiet is no news.
_USUAL_METRES = 0.04


class QuietVerdict(Enum):
    """What has lasted long enough to act on."""

    NOTHING = "nothing"
    FALLS_SHORT = "falls short"
    HARMS = "harms"


class QuietMonitor:
    """Its time is the stream's, in seconds."""

    def __init__(self, recent: RecentFrames, policy: Policy) -> None:
        #: The latest estimate, while there is a controller.
        self.quiet: Attenuation | None = None
        #: By how many dB that is under the forecast, while the drive sounds.
        self.shortfall = 0.0
        self._recent = recent
        self._policy = policy
        self._poses: deque[tuple[float, np.ndarray | None]] = deque(maxlen=_KEPT_POSES)
        self._usual_shortfall = 0.0
        self._fell_short_at = self._harmed_at = math.inf

    @property
    def holds_forecast(self) -> bool:
        """Whether the quiet has lately been near its forecast."""
        return self._usual_shortfall < self._policy.holding_db

    def note_pose(self, now: float, pose: np.ndarray | None) -> None:
        """Take the pose that the controller follows from now on."""
        self._poses.append((now, pose))

    def start_anew(self) -> None:
        """Forget any shortfall and harm so far, whose cause has been dealt with."""
        self._usual_shortfall = self.shortfall = 0.0
        self._fell_short_at = self._harmed_at = math.inf

    def judge(
        self, plan: DesignedController | None, now: float, sounding: bool, warming: float
    ) -> QuietVerdict:
        """Estimate the quiet anew, in air that is this much warmer than the measured paths'."""
        poses = self._judged_poses(now) if plan and plan.moving else []
        self.quiet = self._estimate(plan, poses, warming) if plan else None
        if plan is None or self.quiet is None or not sounding:
            self._fell_short_at = self._harmed_at = math.inf
            self.shortfall = 0.0
            return QuietVerdict.NOTHING
        forecast = plan.forecast
        if plan.tracked:
            # While the head is not tracked it may be anywhere, so only the forecast holds then.
            tracked_share = len(poses) / _JUDGED_POSES
            untracked = Attenuation(*np.minimum(self.quiet, plan.forecast))
            self.quiet = in_turn(self.quiet, untracked, tracked_share)
            forecast = in_turn(plan.tracked, plan.forecast, tracked_share)
        shortfall = float(np.mean(forecast.db - self.quiet.db))
        home = plan.paths.filter.targets
        if any(np.linalg.norm(pose - home, axis=1).max() > _USUAL_METRES for pose in poses):
            shortfall = self._usual_shortfall
        self.shortfall = shortfall
        self._usual_shortfall += _USUAL_STEP * (shortfall - self._usual_shortfall)
        harms, falls_short = (
            self.quiet.db.min() < -self._policy.harm.estimated_db,
            shortfall > self._policy.shortfall_db,
        )
        self._harmed_at = min(self._harmed_at, now) if harms else math.inf
        self._fell_short_at = min(self._fell_short_at, now) if falls_short else math.inf
        if now - self._harmed_at >= self._policy.harm.estimated_seconds:
            return QuietVerdict.HARMS
        has_lasted = now - self._fell_short_at >= self._policy.shortfall_seconds
        return QuietVerdict.FALLS_SHORT if has_lasted else QuietVerdict.NOTHING

    def _judged_poses(self, now: float) -> list[np.ndarray]:
        """Return evenly spaced ones, less those of the times when the head was not tracked."""
        times = np.array([time for time, _ in self._poses])
        middles = now - self._policy.judged_seconds * (
            1 - (np.arange(_JUDGED_POSES) + 0.5) / _JUDGED_POSES
        )
        found = [
            self._poses[index][1] for index in np.searchsorted(times, middles) - 1 if index >= 0
        ]
        return [pose for pose in found if pose is not None]

    def _estimate(
        self, plan: DesignedController, poses: list[np.ndarray], warming: float
    ) -> Attenuation | None:
        seconds = (
            self._policy.judged_seconds + len(plan.paths.to_sensors) / plan.paths.filter.sample_rate
        )
        frames = self._recent.last_sound(seconds)
        if not (frames and self._recent.seconds >= seconds and plan.paths.fits(frames)):
            return None
        paths = plan.paths.warmed(warming)
        states = [(paths, plan.estimate)]
        if poses and plan.moving:
            if not plan.moving.are_in_range(poses):
                return None
            states = [plan.moving.at(paths, plan.estimate, pose) for pose in poses]
        return estimated_quiet(states, frames)
