"""A sample counter for audio messages that have only stamps."""

import numpy as np

from sfr_ros.formats.messages.audio_messages import Packet
from sfr_ros.util.block import Block

#: Late messages in a row that show lost audio rather than jitter.
_CONFIRMING = 3
#: This many messages at the start of a stream show whether its stamps fit its rate.
RATE_MESSAGES = 50
_MIN_BURSTS = 4
#: A stamp this many nanoseconds before the last one starts a new stream.
_JUMP_BACK = 250e6


class PacketStream:
    """Numbers the samples of successive messages, and turns lasting lateness into a gap.

    A late message is held until the next ones tell jitter from loss. Those on time pass at once.
    """

    def __init__(self, jitter: float, catch_up: float = 0.0) -> None:
        self._floor, self._catch_up = jitter * 1e9, catch_up * 1e9
        #: Each of the first messages' samples, and the nanoseconds from its stamp to the next.
        self._implied: list[tuple[int, int]] = []
        self._held: list[Packet] = []
        self._last: Packet | None = None
        self._start = self._next = self._count = 0
        self._offset = self._spread = 0.0

    def push(self, packet: Packet) -> list[Block]:
        """Return the blocks whose place is now known."""
        blocks, last = [], self._last
        if last is not None:
            if len(self._implied) < RATE_MESSAGES:
                self._implied.append((len(last.audio), packet.stamp - last.stamp))
            if jump := self._caught_up(last, packet):
                blocks, last = self.flush(), last._replace(stamp=last.stamp + jump)
                self._start += jump
        if (
            last is None
            or (packet.sample_rate, packet.audio.shape[1])
            != (last.sample_rate, last.audio.shape[1])
            or packet.stamp < last.stamp - _JUMP_BACK
            or (packet.stamp <= self._start < last.stamp and self._count > _CONFIRMING)
        ):
            blocks += self.flush()
            self._start, self._next, self._count = packet.stamp, 0, 0
            self._offset = self._spread = 0.0
        self._last = packet
        self._held.append(packet)
        return blocks + self._release(_CONFIRMING)

    def flush(self) -> list[Block]:
        """Return what is held when the stream ends."""
        blocks = self._release(2)
        return blocks + [self._place(self._held.pop(0)) for _ in range(len(self._held))]

    def implied_rate(self) -> float | None:
        """Return the rate that the first stamps imply, if it is plainly not the stated one."""
        if self._last is None or len(self._implied) < 4:
            return None
        samples, steps = np.transpose(self._implied)
        overall = 1e9 * samples.sum() / max(steps.sum(), 1)
        if abs(overall / self._last.sample_rate - 1) <= max(
            0.05, 2 * self._floor / max(steps.sum(), 1)
        ):
            return None
        # Loss slows the overall rate but not the usual one, and a backlog does the opposite.
        # Messages that come in one burst count as one, of which a burst may have one more or less.
        ends = np.flatnonzero(steps > steps.mean() / 2) + 1
        if len(ends) < _MIN_BURSTS:
            return None
        starts = np.r_[0, ends[:-1]]
        bursts = (np.add.reduceat(each[: ends[-1]], starts) for each in (samples, steps))
        usual = 1e9 * np.median(np.divide(*bursts))
        in_bursts = np.median(ends - starts)
        if in_bursts == 1:
            return float(usual) if abs(usual / overall - 1) < 0.03 else None
        is_usual, is_stated = (
            abs(usual / rate - 1) < 1 / in_bursts for rate in (overall, self._last.sample_rate)
        )
        return float(overall) if is_usual and not is_stated else None

    def _caught_up(self, last: Packet, packet: Packet) -> int:
        """Return the jump of a driver that reset its stamps to the clock and lost no audio."""
        duration = len(last.audio) * 1e9 / last.sample_rate
        jump = round(packet.stamp - last.stamp - duration)
        if not self._catch_up or not -duration <= abs(jump) - self._catch_up <= 2 * duration:
            return 0
        # Lost messages leave a pause in the arrivals too.
        paused = last.transit and packet.transit - last.transit > -jump / 2
        return 0 if jump > 0 and paused else jump

    def _release(self, confirming: int) -> list[Block]:
        blocks = []
        while self._held:
            size, rate = len(self._held[0].audio), self._held[0].sample_rate
            duration = size * 1e9 / rate
            late, sample = [], self._next
            for packet in self._held:
                late.append(self._lateness(packet, sample))
                sample += len(packet.audio)
            if min(late) > max(self._floor, duration / 2):
                # A driver that was held up sends a burst, in which the lateness shrinks.
                if len(late) < confirming or late[-1] < late[-confirming] - duration:
                    break
                gap = min(late)
                whole = max(round(gap / duration), 1)
                near = abs(gap - whole * duration) <= max(self._floor, 4 * self._spread)
                self._next += whole * size if near else round(gap * rate / 1e9)
            blocks.append(self._place(self._held.pop(0)))
        return blocks

    def _lateness(self, packet: Packet, sample: int) -> float:
        return packet.stamp - self._start - self._offset - sample * 1e9 / packet.sample_rate

    def _place(self, packet: Packet) -> Block:
        """Give ``packet`` the next samples, and follow its clock's drift."""
        self._count += 1
        most = max(self._floor, len(packet.audio) * 1e9 / packet.sample_rate)
        error = min(max(self._lateness(packet, self._next), -most), most)
        gain = max(1 / self._count, 0.02)
        self._offset += gain * error
        self._spread += gain * (abs(error) - self._spread)
        stamp = self._start + round(self._offset + self._next * 1e9 / packet.sample_rate)
        block = Block(packet.audio, packet.sample_rate, self._next, stamp)
        self._next = block.end
        return block
