"""One check of the loudspeakers: a probe at its place in the stream, and the frames since."""

from dataclasses import dataclass, field

import numpy as np

from sfr_ros.anc.paths.probe_recording import ProbeSender
from sfr_ros.anc.paths.probing import Probe, ProbeVerdict
from sfr_ros.util.block import Block


@dataclass
class Check:
    """A probe that plays from sample ``start``, and the frames since."""

    probe: Probe
    start: int
    under_drive: bool
    #: Sends it in blocks of its own. With none, it is added to the blocks of ``drive``.
    sender: ProbeSender | None
    judged: int = 0
    frames: list[Block] = field(default_factory=list)

    def part(self, first: int, count: int) -> np.ndarray:
        """Return the probe at these samples."""
        index = np.arange(first, first + count) - self.start
        within = (index >= 0) & (index < len(self.probe.audio))
        return self.probe.audio[index * within] * within[:, None]

    def judge(self, frames: list[Block]) -> ProbeVerdict:
        """Return what these frames show."""
        count = min(frames[-1].end - self.start, len(self.probe.audio))
        audio = np.full((count, frames[-1].audio.shape[1]), np.nan, np.float32)
        for frame in frames:
            place = audio[max(frame.first_sample - self.start, 0) : frame.end - self.start]
            place[:] = frame.audio[max(self.start - frame.first_sample, 0) :][: len(place)]
        valid = np.isfinite(audio.sum(axis=1))
        heard, played = frames[-1]._replace(audio=np.where(valid[:, None], audio, 0)).split()
        judge = self.probe.judge_delay if self.under_drive else self.probe.judge
        return judge(heard, played, valid)
