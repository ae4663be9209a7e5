"""Giving the judge of the sound its turns, on a thread of its own so that no block waits."""

import threading
import time
from collections.abc import Callable

from sfr_ros.nodes.runtime.health import ERROR, Health
from sfr_ros.quality.error.forecast import silence_warning
from sfr_ros.streaming.sound_judge import SoundJudge
from sfr_ros.util.children import give_way_often
from sfr_ros.util.levels import decibels

#: The thread rests this many times as long as it works, but within these many seconds.
_USUAL_REST = 150
_SHORTEST_REST_SECONDS = 0.2
_LONGEST_REST_SECONDS = 0.9
#: On the largest rigs it rests this many times as long, so that it takes a fifth of a core at most.
_LEAST_REST = 4
#: The check of the channels is slower, and waits this many times as long as it took.
_REST_AFTER_CHECK = 30
#: The expected error is logged again when it has changed by this many dB.
_LOGGED_CHANGE_DB = 3.0


class SoundMonitor:
    """Keeps the expected error and the findings current, and tells of the first."""

    def __init__(self, judge: SoundJudge, health: Health, log: Callable[[str], object]) -> None:
        self._judge = judge
        self._health = health
        self._log = log
        self._logged_db: float | None = None
        self._next_check = 0.0
        self._stop = threading.Event()
        threading.Thread(target=self._run, daemon=True).start()

    def report(self, first_target: int) -> None:
        """Log the expected error of the last seconds if it is news, and warn if it is useless."""
        lately = self._judge.lately
        warning = silence_warning(lately.by_target, first_target) if lately else None
        self._health.condition("expected_error", warning)
        if lately is None:
            return
        error_db = float(decibels(lately.by_target.mean()))
        if self._logged_db is None or abs(error_db - self._logged_db) >= _LOGGED_CHANGE_DB:
            self._logged_db = error_db
            self._log(f"{lately.summary()}, on the sound of the last seconds.")

    def close(self) -> None:
        """Stop judging."""
        self._stop.set()

    def _run(self) -> None:
        give_way_often()
        rest = _SHORTEST_REST_SECONDS
        while not self._stop.wait(rest):
            work = 0.0
            try:
                work = _seconds_of(self._judge.measure)
                if self._judge.is_check_due and time.monotonic() > self._next_check:
                    waiting = _REST_AFTER_CHECK * _seconds_of(self._judge.check)
                    self._next_check = time.monotonic() + waiting
            except Exception as error:
                # The stream is still right, so it runs on with no forecast.
                self._judge.forget()
                text = f"Cannot work out expected_error ({error!r}), so it is 1."
                self._health.event("failed_forecasts", text, ERROR)
            usual_rest = min(_USUAL_REST * work, _LONGEST_REST_SECONDS)
            rest = max(usual_rest, _SHORTEST_REST_SECONDS, _LEAST_REST * work)


def _seconds_of(work: Callable[[], None]) -> float:
    start = time.thread_time()
    work()
    return time.thread_time() - start
