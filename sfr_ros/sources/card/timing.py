"""How a stream is buffered, and what to say when it does not keep its time."""

from collections import deque
from typing import Any, NamedTuple

#: Xruns persist if there are this many within this many seconds of the stream.
_PERSISTENT_XRUNS = 3
_PERSISTENT_SECONDS = 10.0
_JACK = "JACK sets the period and the buffer itself, and ignores source.latency."
_LONGER_FOR_JACK = "Give JACK a longer period"
NO_PRIORITY = (
    "The audio callback has no real-time priority, so any load causes xruns. Add '@audio - rtprio "
    "95' to /etc/security/limits.d/audio.conf, join the group audio and log in again. Under "
    "systemd set LimitRTPRIO=95, and with Docker give --ulimit rtprio=95 --cap-add SYS_NICE."
)


class Buffering(NamedTuple):
    """In frames at the card's rate. The ``buffer`` is 0 on JACK, which does not tell it."""

    rate: float = 1.0
    period: int = 0
    buffer: int = 0

    def describe(self) -> str:
        """Return sentences for a person."""
        text = f"The card runs at {self.rate:g} Hz, with a period of {self._span(self.period)}"
        if not self.buffer:
            return f"{text}. {_JACK}"
        return f"{text} and a buffer of {self._span(self.buffer)}."

    def values(self) -> dict[str, Any]:
        """Return the same for diagnostics."""
        return {
            "card_rate": self.rate,
            "period_frames": self.period,
            "buffer_frames": self.buffer or _JACK,
        }

    def _span(self, frames: int) -> str:
        return f"{frames} frames ({1e3 * frames / self.rate:.1f} ms)"


class XrunWatch:
    """Tells xruns that persist from one that happens now and then."""

    def __init__(self) -> None:
        self._times: deque[float] = deque(maxlen=_PERSISTENT_XRUNS)

    def note(self, seconds: float) -> None:
        """Take an xrun at this time of the stream."""
        self._times.append(seconds)

    def caution(self, seconds: float, buffering: Buffering, setting: str) -> str:
        """Return a sentence if they persist at this time. ``setting`` sets the card's period."""
        times = self._times
        if len(times) < _PERSISTENT_XRUNS or times[0] < seconds - _PERSISTENT_SECONDS:
            return ""
        longer = f"Raise {setting}" if buffering.buffer else _LONGER_FOR_JACK
        return (
            f"The card has xruns again and again. {longer}, set the processor's governor to "
            "performance, and take other load off the machine."
        )
