"""The design problem of one pose, from that of the middle of the range."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.design_problem import DesignProblem
from sfr_ros.anc.design.estimate import Estimate
from sfr_ros.estimator.convolution.stream import padded_alike
from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.loudspeaker_paths import Layout, make_loudspeakers
from sfr_ros.estimator.model.loudspeakers import Loudspeakers, Paths, same_paths
from sfr_ros.util.geometry import distances

#: No design is made with a target nearer to a loudspeaker than this many metres.
_NEAREST_METRES = 0.04
#: A pose that is not clear is drawn toward the middle of the range in this many steps.
_STEPS_BACK = 20


class Posed(NamedTuple):
    """What a pose changes. It is small, so many can be kept, which their spectra are not."""

    filter: Filter
    feedback: np.ndarray
    estimate: Estimate

    def problem(self, home: DesignProblem) -> DesignProblem:
        """Return the problem at this pose."""
        return home.moved(self.filter, self.feedback, self.estimate)


class PoseModel:
    """Carries a filter's geometry and paths to other poses. Its weights are not designed again."""

    def __init__(self, fir: Filter) -> None:
        assert fir.loudspeakers is not None
        self._filter = fir
        self._speakers = fir.loudspeakers
        self._air = fir.acoustics.propagation
        self._modelled_at_home = self._modelled(fir.targets)

    @property
    def home(self) -> np.ndarray:
        """The filter's own targets."""
        return self._filter.targets

    @property
    def loudspeakers(self) -> np.ndarray:
        """Their (L, 3) positions."""
        return self._speakers.positions

    @property
    def obstacles(self) -> np.ndarray:
        """The microphones and the loudspeakers."""
        return np.vstack([self._filter.microphones, self._speakers.positions])

    def is_clear(self, targets: np.ndarray) -> bool:
        """Whether the body and the targets touch nothing at this pose."""
        home, speakers = self._filter.targets, self._speakers.positions
        least = min(_NEAREST_METRES, distances(home, speakers).min())
        body = self._air.following(home, targets)
        is_outside = not body.inside(self.obstacles).any()
        is_in_air = self._filter.acoustics.incident or not body.inside(targets).any()
        return bool(is_outside and is_in_air and distances(targets, speakers).min() >= least)

    def nearest_clear(self, targets: np.ndarray) -> np.ndarray:
        """Return the pose, drawn back toward the filter's own until it touches nothing."""
        for share in np.linspace(1, 0, _STEPS_BACK, endpoint=False):
            pose = self._part_of(targets, share)
            if self.is_clear(pose):
                return pose
        return self._filter.targets

    def filter_at(self, targets: np.ndarray) -> Filter:
        """Return the filter's geometry at this pose. Paths change as the model's do."""
        fir, known = self._filter, self._speakers
        modelled, at_home = self._modelled(targets), self._modelled_at_home
        paths = {}
        for name in ("to_microphones", "to_targets"):
            own, there, here = padded_alike(*(getattr(x, name) for x in (known, modelled, at_home)))
            paths[name] = (own + there - here)[: len(getattr(known, name))]
        body = self._air.following(fir.targets, targets)
        acoustics = replace(fir.acoustics, propagation=body)
        speakers = replace(known, **paths)
        return replace(fir, targets=targets, acoustics=acoustics, loudspeakers=speakers)

    def posed(self, home: DesignProblem, targets: np.ndarray) -> Posed:
        """Return what this pose changes in the filter's problem. Upstream paths stay."""
        fir = self.filter_at(targets)
        assert fir.loudspeakers is not None
        feedback, paths = home.feedback.copy(), fir.loudspeakers.to_microphones
        feedback[: len(paths), : paths.shape[1]] = paths
        return Posed(fir, feedback, home.estimate.moved(fir))

    def _part_of(self, targets: np.ndarray, share: float) -> np.ndarray:
        """Return a pose between the filter's and this one, with the same size."""
        home = self._filter.targets
        between = home + share * (targets - home)
        arms, lengths = between - between.mean(axis=0), np.linalg.norm(home - home.mean(axis=0))
        return between.mean(axis=0) + arms * lengths / (np.linalg.norm(arms) + 1e-300)

    def _modelled(self, targets: np.ndarray) -> Loudspeakers:
        fir, air = self._filter, self._air
        body = air.following(fir.targets, targets)
        layout = Layout(fir.microphones, targets, body, fir.acoustics.incident, fir.sample_rate)
        paths = Paths(self._speakers.to_microphones.astype(float), air)
        return make_loudspeakers(self._speakers.positions, paths, layout, fir.band[1], 0)


def only_moved(then: Filter, now: Filter) -> bool:
    """Whether two filters with loudspeakers are for the same rig, at any poses."""
    if then.loudspeakers is None or now.loudspeakers is None:
        return False
    paths = then.loudspeakers.to_microphones, now.loudspeakers.to_microphones
    return (
        _form(then) == _form(now)
        and np.array_equal(then.microphones, now.microphones)
        and np.array_equal(then.loudspeakers.positions, now.loudspeakers.positions)
        and same_paths(*paths, now.band, now.sample_rate)
    )


def _form(fir: Filter) -> tuple[object, ...]:
    air = fir.acoustics.propagation
    return fir.sample_rate, fir.band, type(air), air.speed_of_sound, fir.acoustics.incident
