"""A sound scene learned from the microphones."""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from sfr_ros.estimator.model.point_sources import SourceModel
from sfr_ros.util.errors import SfrError
from sfr_ros.util.geometry import distances, reach

#: The spectrum has a line every 1/FRAME_SECONDS Hz, so it says nothing about longer lags.
FRAME_SECONDS = 0.256
#: Live, a scene is learned from this much audio, and tested on this much more.
LEARN_SECONDS, TEST_SECONDS = 1.0, 0.25


@dataclass(frozen=True, eq=False, repr=False)
class Scene:
    """The spectrum, directions and noise level of a sound field. Pass it to ``design``."""

    model: SourceModel
    sample_rate: float

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scene) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<Scene {self._digest[:8]}: SNR {self.snr_db:.1f} dB>"

    @cached_property
    def _digest(self) -> str:
        model = self.model
        content = hashlib.sha256(repr((model.propagation, float(self.sample_rate))).encode())
        for value in (getattr(model, f.name) for f in fields(model) if f.name != "propagation"):
            content.update(b"" if value is None else np.asarray(value).tobytes())
        return content.hexdigest()

    @property
    def centre(self) -> np.ndarray:
        """The middle of the source sphere, in metres."""
        return self.model.sources.mean(axis=0)

    @property
    def _noise(self) -> float:
        """The variance of all the noise in a microphone."""
        coloured = self.model.coloured_noise
        return self.model.noise + (0.0 if coloured is None else float(coloured.sum()))

    @property
    def snr_db(self) -> float:
        """The ratio of sound at the centre to microphone noise."""
        return float(
            10 * np.log10(self.model.without_body().variance(self.centre[None])[0] / self._noise)
        )

    def check_covers(self, points: np.ndarray, sample_rate: float, longest_lag: int) -> None:
        """Refuse a design that the scene cannot speak for."""
        if sample_rate != self.sample_rate:
            raise SfrError(
                f"The scene was learned at {self.sample_rate:g} Hz, but sample_rate is "
                f"{sample_rate:g} Hz. Learn it again at that rate."
            )
        if longest_lag > (most := int(FRAME_SECONDS * sample_rate / 2)):
            raise SfrError(f"With a learned scene, window + |horizon| can be {most} at most.")
        radius = distances(self.model.sources, self.centre[None]).min()
        if reach(points, self.centre) > 0.8 * radius:
            raise SfrError(
                f"The scene holds within {0.8 * radius:.2g} m of where it was learned. "
                "Move the targets closer, or learn it again with these microphones."
            )
