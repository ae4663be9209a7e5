"""The expected error and the faults of a running stream, from what its watch has heard."""

from dataclasses import replace

import numpy as np

from sfr_ros.quality.channels.check import check_channels
from sfr_ros.quality.channels.findings import Fault, Finding, failed_channels
from sfr_ros.quality.channels.watch import ChannelWatch
from sfr_ros.quality.error.expected_error import ErrorMeter, array_of
from sfr_ros.quality.error.forecast import Forecast
from sfr_ros.streaming.live import Expected, LiveFilter

#: The error is measured on the latest second, once there is this much of it.
_MEASURED_SECONDS = 1.0
_MIN_MEASURED_SECONDS = 0.55
#: The channels are checked on this many seconds. They overlap the last check's by at least one, so
#: that a change is seen from both sides. A pause in the sound is shorter than the least.
CHECKED_SECONDS = 5.0
_MIN_CHECKED_SECONDS = 3.0
#: ``lately`` forgets with this time constant, in seconds.
_MEMORY_SECONDS = 10.0


class SoundJudge:
    """Keeps ``live.expected`` current. One thread at a time may call it, and any may read it."""

    def __init__(self, live: LiveFilter, watch: ChannelWatch) -> None:
        #: The expected error of the whole stream, and of its last seconds once it has had a few.
        self.overall: Forecast | None = None
        self.lately: Forecast | None = None
        #: What the latest check found, with times from the stream's start. A slip stays.
        self.findings: list[Finding] = []
        self._live = live
        self._watch = watch
        self._meter: ErrorMeter | None = None
        self._fading: Forecast | None = None
        self._measured_to = 0
        self._checked_to = 0
        self._slip: Finding | None = None

    def restart(self) -> None:
        """Forget a slip of the channels, as the stream has begun anew."""
        self._slip = None

    def forget(self) -> None:
        """Claim nothing until the next measurement."""
        self._live.expected = self.lately = None

    @property
    def is_measurement_due(self) -> bool:
        """Whether sound would go unmeasured if ``measure`` waited any longer."""
        due = _MEASURED_SECONDS if self._measured_to else _MIN_MEASURED_SECONDS
        return self._seconds_since(self._measured_to) >= due

    @property
    def is_check_due(self) -> bool:
        """Whether enough has been heard for another ``check``."""
        return self._seconds_since(self._checked_to) >= _MIN_CHECKED_SECONDS

    def measure(self, is_last: bool = False) -> None:
        """Judge any new sound. If it ``is_last`` for this filter, little of it will do."""
        fir, heard = self._live.filter, self._watch.heard
        if fir is None or not (new_seconds := self._seconds_since(self._measured_to)):
            return
        if self._meter is None or self._meter.filter is not fir:
            self._meter = ErrorMeter(fir)
        rate, meter = fir.sample_rate, self._meter
        seconds = new_seconds if is_last else _MEASURED_SECONDS
        audio = heard.last(max(seconds * rate, meter.least))
        least = max(meter.least, 0 if is_last else _MIN_MEASURED_SECONDS * rate)
        if audio.shape[1] != len(fir.microphones) or len(audio) < least:
            return
        self._measured_to = heard.samples
        failed = {*self._watch.verdict.failed, *failed_channels(self.findings)}
        slip = self._slip
        found = meter.measure(audio, failed, slip.order if slip else ())
        if found is not None:
            self._live.expected = Expected(fir, found.by_target)
            self._remember(found.scaled(new_seconds * rate / len(audio)), new_seconds)

    def check(self) -> None:
        """Check the channels on the last seconds."""
        fir, heard = self._live.filter, self._watch.heard
        if fir is None or not self._seconds_since(self._checked_to):
            return
        self._checked_to = heard.samples
        audio = heard.last(CHECKED_SECONDS * fir.sample_rate)
        if audio.shape[1] != len(fir.microphones):
            return
        start = (heard.samples - len(audio)) / fir.sample_rate
        known = {(each.fault, each.channels): each for each in self.findings}
        findings = []
        for found in check_channels(audio.astype(float), array_of(fir)):
            since_then = audio[round((found.since or 0) * fir.sample_rate) :]
            if found.since is not None:
                found = replace(found, since=start + found.since)
            if found.fault is Fault.SLIP:
                self._note_slip(found, since_then)
            else:
                findings.append(known.get((found.fault, found.channels), found))
        self.findings = findings + ([self._slip] if self._slip else [])

    def _note_slip(self, slip: Finding, since_then: np.ndarray) -> None:
        """Take up a new slip, and count the error of the sound that was measured in ignorance."""
        earlier, meter = self._slip, self._meter
        if earlier and abs((slip.since or 0) - (earlier.since or 0)) < _MIN_MEASURED_SECONDS:
            return
        order = tuple(slip.order[m] for m in earlier.order) if earlier else slip.order
        self._slip = None if order == tuple(sorted(order)) else replace(slip, order=order)
        if meter is None or len(since_then) < meter.least:
            return
        if found := meter.measure(since_then, order=order):
            self._remember(replace(found, pressure_energy=0 * found.pressure_energy), 0)

    def _remember(self, found: Forecast, seconds: float) -> None:
        self.overall = found.after(self.overall)
        kept = np.exp(-seconds / _MEMORY_SECONDS)
        self._fading = found.after(self._fading and self._fading.scaled(kept))
        self.lately = self._fading if self._seconds_since(0) >= _MIN_CHECKED_SECONDS else None

    def _seconds_since(self, sample: int) -> float:
        """The watch counts anew when the channels change, and then all its sound is new."""
        fir, samples = self._live.filter, self._watch.heard.samples
        return (samples - sample * (sample <= samples)) / fir.sample_rate if fir else 0.0
