"""Pairing each block of pressure with the frame that it was made from."""

from collections import deque

from sfr_ros.util.block import Block

#: As many blocks as a subscription queues.
_MOST_WAITING = 512

Pair = tuple[Block, Block | None]


class FramePairer:
    """The two topics arrive in either order, and either may lose blocks or start again."""

    def __init__(self) -> None:
        self._pressures: deque[Block] = deque()
        self._frames: deque[Block] = deque(maxlen=_MOST_WAITING)

    def add_pressure(self, block: Block) -> list[Pair]:
        """Return the pairs that are now complete. A frame that was lost is None."""
        self._pressures.append(block)
        return self._ready()

    def add_frame(self, block: Block) -> list[Pair]:
        """Return the pairs that are now complete."""
        self._frames.append(block)
        return self._ready()

    def _ready(self) -> list[Pair]:
        pairs: list[Pair] = []
        while self._pressures:
            frame = self._take_frame(self._pressures[0].first_sample)
            may_yet_come = len(self._pressures) <= _MOST_WAITING
            if frame is None and may_yet_come and not self._overtaken():
                break
            pairs.append((self._pressures.popleft(), frame))
        return pairs

    def _take_frame(self, first_sample: int) -> Block | None:
        """Return the frame that starts there, if it has come, and drop those before it."""
        if all(frame.first_sample != first_sample for frame in self._frames):
            return None
        frame = self._frames.popleft()
        while frame.first_sample != first_sample:
            frame = self._frames.popleft()
        return frame

    def _overtaken(self) -> bool:
        """Whether a later block of pressure has its frame, so that the first one's cannot come."""
        firsts = {frame.first_sample for frame in self._frames}
        return any(block.first_sample in firsts for block in self._pressures)
