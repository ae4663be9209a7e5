"""Judging the latest second of sound, on a thread of its own so that no block waits."""

import threading
import time
from typing import Any

import numpy as np

from sfr_ros.core.analysis.wiring import Wiring
from sfr_ros.core.levels import decibels
from sfr_ros.core.stream.channels import ChannelWatch, name_channels
from sfr_ros.core.stream.expected_error import ErrorMeter, Forecast, warning
from sfr_ros.core.stream.filter import Filter
from sfr_ros.core.stream.live import LiveFilter
from sfr_ros.ros.runtime.health import Health

#: The thread rests this many times as long as it works, but from 0.2 to 0.9 s. On the largest rigs
#: it rests longer, so that it takes a fifth of a core at most.
_REST, _SHORTEST, _LONGEST = 150, 0.2, 0.9
#: With more than this share of the sound unlike any field, the wiring is checked.
_SUSPICIOUS_MISFIT = 0.01
#: That check is slow, so it waits this many seconds after one that found nothing.
_WIRING_SECONDS = 5.0


class SoundMonitor:
    """Keeps ``live.expected`` current, and names what makes it poor."""

    def __init__(self, live: LiveFilter, watch: ChannelWatch, health: Health) -> None:
        self._live, self._watch, self._health = live, watch, health
        self._meter: ErrorMeter | None = None
        self._unchecked: tuple[Filter, Forecast] | None = None
        self._wiring_due = 0.0
        self._stop = threading.Event()
        threading.Thread(target=self._run, daemon=True).start()

    def report(self) -> dict[str, Any]:
        """Return the value for diagnostics."""
        known = self._live.expected
        return {"expected_error_db": decibels(known[1].mean())} if known else {}

    def close(self) -> None:
        """Stop judging."""
        self._stop.set()

    def _run(self) -> None:
        judged, rest = None, _SHORTEST
        while not self._stop.wait(rest):
            fir, recent, rest = self._live.filter, self._watch.recent, _SHORTEST
            if fir and recent and recent is not judged:
                start, judged = time.thread_time(), recent
                self._judge(fir, np.concatenate(recent))
                work = time.thread_time() - start
                rest = max(min(_REST * work, _LONGEST), _SHORTEST, 4 * work)
            if self._unchecked and time.monotonic() > self._wiring_due:
                self._check_wiring(*self._unchecked)

    def _judge(self, fir: Filter, audio: np.ndarray) -> None:
        if self._meter is None or self._meter.filter is not fir:
            self._meter = ErrorMeter(fir)
        enough = max(0.55 * fir.sample_rate, fir.window + self._meter.least)
        if audio.shape[1] != len(fir.microphones) or len(audio) < enough:
            return
        forecast = self._meter.measure(audio)
        if forecast is not None:
            self._live.expected = fir, forecast.by_target
        self._health.condition("expected_error", warning(fir, forecast) if forecast else None)
        self._unchecked = None
        poor = forecast and forecast.by_target.mean() > 1.4 * fir.variance.mean()
        if (
            forecast
            and (poor or forecast.misfit > _SUSPICIOUS_MISFIT)
            and forecast.cross.shape[1] == audio.shape[1]
        ):
            self._unchecked = fir, forecast
        else:
            self._show_wiring([], None)

    def _check_wiring(self, fir: Filter, forecast: Forecast) -> None:
        wiring = Wiring(fir.microphones, forecast.frequencies[1:], fir.acoustics.propagation)
        noisy, order = wiring.judge(forecast.cross[1:])
        self._unchecked = None
        self._wiring_due = 0 if noisy or order else time.monotonic() + _WIRING_SECONDS
        self._show_wiring(noisy, order)

    def _show_wiring(self, noisy: list[int], order: list[int] | None) -> None:
        text = f"Noisy: {name_channels(noisy)}. Check that microphone's cable and power."
        self._health.condition("mildly_noisy", text if noisy else None)
        text = f"The channels do not fit the geometry. They would in the order {order}."
        self._health.condition("order", text if order else None)
