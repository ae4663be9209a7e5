"""Judging the latest second of sound, on a thread of its own so that no block waits."""

import threading
import time
from typing import Any

import numpy as np

from sfr_ros.core.analysis.wiring import Wiring
from sfr_ros.core.levels import decibels
from sfr_ros.core.stream.channel_watch import ChannelWatch
from sfr_ros.core.stream.channels import name_channels
from sfr_ros.core.stream.expected_error import ErrorMeter
from sfr_ros.core.stream.filter import Filter
from sfr_ros.core.stream.forecast import Forecast
from sfr_ros.core.stream.live import Expected, LiveFilter
from sfr_ros.io.children import give_way_often
from sfr_ros.ros.runtime.health import ERROR, Health

#: The thread rests this many times as long as it works, but within these many seconds.
_USUAL_REST = 150
_SHORTEST_REST_SECONDS = 0.2
_LONGEST_REST_SECONDS = 0.9
#: On the largest rigs it rests this many times as long, so that it takes a fifth of a core at most.
_LEAST_REST = 4
#: Less audio than this many seconds is not judged: three of the watch's intervals.
_LEAST_SECONDS = 0.55
#: The wiring is checked if this share of the sound is unlike any field, or if the error is this
#: many times the variance.
_SUSPICIOUS_MISFIT = 0.01
_SUSPICIOUS_ERROR = 1.4
#: That check is slow, so it waits this many seconds after one that found nothing.
_WIRING_SECONDS = 5.0


class SoundMonitor:
    """Keeps ``live.expected`` current, and names what makes it poor."""

    def __init__(self, live: LiveFilter, watch: ChannelWatch, health: Health) -> None:
        self._live = live
        self._watch = watch
        self._health = health
        self._meter: ErrorMeter | None = None
        self._unchecked: tuple[Filter, Forecast] | None = None
        self._judged: object = None
        self._wiring_due = 0.0
        self._stop = threading.Event()
        threading.Thread(target=self._run, daemon=True).start()

    def report(self) -> dict[str, Any]:
        """Return the value for diagnostics."""
        known = self._live.expected
        return {"expected_error_db": decibels(known.error.mean())} if known else {}

    def close(self) -> None:
        """Stop judging."""
        self._stop.set()

    def _run(self) -> None:
        give_way_often()
        rest = _SHORTEST_REST_SECONDS
        while not self._stop.wait(rest):
            try:
                work = self._review()
            except Exception as error:
                # The stream is still right, so it runs on with no forecast.
                self._live.expected = None
                self._unchecked = None
                text = f"Cannot work out expected_error ({error!r}), so it is only the variance."
                self._health.event("failed_forecasts", text, ERROR)
                work = 0.0
            usual_rest = min(_USUAL_REST * work, _LONGEST_REST_SECONDS)
            rest = max(usual_rest, _SHORTEST_REST_SECONDS, _LEAST_REST * work)

    def _review(self) -> float:
        """Judge any new sound, and return the seconds of work that took."""
        fir = self._live.filter
        recent = self._watch.recent
        work = 0.0
        if fir and recent and recent is not self._judged:
            self._judged = recent
            start = time.thread_time()
            self._judge(fir, np.concatenate(recent))
            work = time.thread_time() - start
        if self._unchecked and time.monotonic() > self._wiring_due:
            self._check_wiring(*self._unchecked)
        return work

    def _judge(self, fir: Filter, audio: np.ndarray) -> None:
        if self._meter is None or self._meter.filter is not fir:
            self._meter = ErrorMeter(fir)
        enough = max(_LEAST_SECONDS * fir.sample_rate, fir.window + self._meter.least)
        if audio.shape[1] != len(fir.microphones) or len(audio) < enough:
            return
        forecast = self._meter.measure(audio)
        if forecast is not None:
            self._live.expected = Expected(fir, forecast.by_target)
        self._health.condition(
            "expected_error", forecast.warning(fir.variance) if forecast else None
        )
        if forecast and _wiring_is_in_doubt(fir, forecast):
            self._unchecked = fir, forecast
        else:
            self._unchecked = None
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


def _wiring_is_in_doubt(fir: Filter, forecast: Forecast) -> bool:
    all_channels_work = forecast.cross.shape[1] == len(fir.microphones)
    poor = forecast.by_target.mean() > _SUSPICIOUS_ERROR * fir.variance.mean()
    return all_channels_work and (poor or forecast.misfit > _SUSPICIOUS_MISFIT)
