"""From frames to estimates, as both ``reconstruction`` and ``sfr reconstruct`` do it."""

from sfr_ros.estimator.filter import Filter
from sfr_ros.quality.channels.findings import Fault, Finding, merged
from sfr_ros.quality.channels.watch import ChannelWatch
from sfr_ros.quality.error.expected_error import array_of
from sfr_ros.streaming.live import LiveFilter
from sfr_ros.streaming.sound_judge import CHECKED_SECONDS, SoundJudge
from sfr_ros.util.block import Block

UNMODELLED = "Loudspeakers play, but the filter has no paths for them. Run 'sfr paths'."
#: The watch sees all that the check does of these, and sees sooner that they have ended.
_WATCHED_IN_FULL = (Fault.SILENT, Fault.OFFSET, Fault.DEAD)


class Pipeline:
    """A live filter, the watch on its input, and the judge of its error.

    For each frame, call ``estimate`` and then ``observe``. The caller gives ``judge`` its turns.
    """

    def __init__(self) -> None:
        self.live = LiveFilter()
        self.watch = ChannelWatch(CHECKED_SECONDS)
        self.judge = SoundJudge(self.live, self.watch)
        #: Whether loudspeakers that the filter knows nothing of played in the latest frame.
        self.is_unmodelled = False
        self._next_sample = 0

    def use(self, fir: Filter, crossfade_seconds: float) -> None:
        """Apply ``fir`` from the next frame on."""
        self.live.swap(fir, round(crossfade_seconds * fir.sample_rate))
        self.watch.array = array_of(fir)

    def estimate(self, frame: Block) -> Block | None:
        """Return the estimate for a frame that ``live.check`` has passed, if there is a filter."""
        if failed := self.watch.verdict.failed:
            self.live.invalidate(frame.end, failed)
        return self.live.process(frame)

    def observe(self, frame: Block) -> None:
        """Do what can wait until the frame's estimate has left."""
        heard, noise = frame.audio, self.live.noise
        self.is_unmodelled = False
        if frame.loudspeakers:
            heard, drive = frame.split()
            self.is_unmodelled = noise is None and bool(drive.any())
        self.watch.add(heard, frame.sample_rate, noise)
        if frame.first_sample < self._next_sample:
            self.judge.restart()
        self._next_sample = frame.end

    def findings(self) -> list[Finding]:
        """Return what is wrong with the channels now: the watch's findings and the check's."""
        checked = [each for each in self.judge.findings if each.fault not in _WATCHED_IN_FULL]
        return merged([*self.watch.verdict.findings(), *checked])
