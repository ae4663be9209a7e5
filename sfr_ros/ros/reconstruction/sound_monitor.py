"""Judging the latest second of sound, on a thread of its own so that no block waits."""

import threading
from typing import Any

import numpy as np

from sfr_ros.core.analysis.spectra import analyse
from sfr_ros.core.analysis.wiring import Wiring
from sfr_ros.core.model.propagation import OpenAir
from sfr_ros.core.stream.channels import ChannelWatch, name_channels
from sfr_ros.core.stream.filter import Filter
from sfr_ros.ros.runtime.health import Health

_INTERVAL_SECONDS = 1.0


class SoundMonitor:
    """Names channels that do not fit the geometry of ``filter``, which the node keeps current."""

    def __init__(self, watch: ChannelWatch, health: Health) -> None:
        self.filter: Filter | None = None
        self._watch, self._health = watch, health
        self._stop = threading.Event()
        threading.Thread(target=self._run, daemon=True).start()

    def close(self) -> None:
        """Stop judging."""
        self._stop.set()

    def _run(self) -> None:
        judged: Any = None
        while not self._stop.wait(_INTERVAL_SECONDS):
            fir, recent = self.filter, self._watch.recent
            if fir and len(recent) > 2 and recent is not judged:
                judged = recent
                self._judge(fir, np.concatenate(recent))

    def _judge(self, fir: Filter, audio: np.ndarray) -> None:
        if audio.shape[1] != len(fir.microphones) or self._watch.failed:
            return
        spectra = analyse(audio, fir.sample_rate, (0, fir.sample_rate / 2), 0.032)
        wiring, cross = Wiring(fir.microphones, spectra.frequencies, OpenAir()), spectra.cross()
        noisy, order = wiring.judge(cross)
        text = f"Noisy: {name_channels(noisy)}. Check that microphone's cable and power."
        self._health.condition("mildly_noisy", text if noisy else None)
        text = f"The channels do not fit the geometry. They would in the order {order}."
        self._health.condition("order", text if order else None)
