"""A rig: the value of every setting, and the files that they name."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from sfr_ros.estimator.model.array import Array
from sfr_ros.estimator.model.loudspeakers import Paths
from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.estimator.model.scene import Scene
from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.estimator.problem import Problem, make_problem
from sfr_ros.formats.files import naming
from sfr_ros.formats.positions.reading import Geometry, is_inline, read_geometry
from sfr_ros.formats.rig.parameter_file import read_sections
from sfr_ros.formats.rig.sections import check_sections, rig_values
from sfr_ros.formats.rig.settings import RIG_VERSION, SETTINGS, RigSettings
from sfr_ros.formats.stored.gains_file import read_gains
from sfr_ros.formats.stored.paths_file import read_paths
from sfr_ros.formats.stored.scene_file import read_scene
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.errors import SfrError
from sfr_ros.util.geometry import as_microphones, as_positions
from sfr_ros.util.poses import Motion, Movement, parse_motion
from sfr_ros.util.settings import (
    DESIGN_SETTINGS,
    NUMBERS,
    PATH,
    POSITIONS,
    TABLE,
    Setting,
    parse_band,
)

#: What each setting that can name a file is loaded into.
_LOADED = {
    "geometry.microphones": "_microphone_geometry",
    "geometry.targets": "targets",
    "geometry.loudspeakers": "loudspeakers",
    "paths": "loaded_paths",
    "scene": "loaded_scene",
    "gains": "gain_factors",
}


class Rig(RigSettings):
    """Parsed settings, and what their files hold. Each file is read once, when first needed."""

    def __init__(self) -> None:
        super().__init__({name: each.parse(each.default) for name, each in SETTINGS.items()})
        self._given: frozenset[str] = frozenset()

    def changed(self, values: Mapping[str, Any], folder: PathLike = ".") -> "Rig":
        """Return a rig with these ``values``, whose relative paths start from ``folder``."""
        rig = Rig.__new__(Rig)
        stale = {_LOADED.get(name) for name in values}
        vars(rig).update({key: value for key, value in vars(self).items() if key not in stale})
        rig._given = self._given.union(values)
        rig.values = parsed = dict(self.values)
        for name, raw in values.items():
            value = SETTINGS[name].parse(raw)
            if names_file(SETTINGS[name], value):
                value = os.path.abspath(os.path.join(folder, os.path.expanduser(value)))
            parsed[name] = value
        if rig.rig_version > RIG_VERSION:
            raise SfrError(f"rig_version is {rig.rig_version}. Update sfr_ros to read this rig.")
        parse_motion(rig.geometry.motion)
        return rig

    @property
    def files(self) -> list[str]:
        """The files that the settings name."""
        return [value for name, value in self.values.items() if names_file(SETTINGS[name], value)]

    @property
    def microphones(self) -> np.ndarray:
        """(M, 3) in metres."""
        return self._microphone_geometry.positions

    @property
    def channel_map(self) -> tuple[int, ...]:
        """The channel map: the setting, or else the one in an ODAS geometry file."""
        return tuple(self.channels or self._microphone_geometry.channels)

    @cached_property
    def targets(self) -> np.ndarray:
        """(P, 3) in metres."""
        return self._geometry("geometry.targets").positions

    @cached_property
    def loudspeakers(self) -> np.ndarray:
        """(L, 3) in metres. There may be none."""
        if not self.geometry.loudspeakers:
            return np.zeros((0, 3))
        return self._geometry("geometry.loudspeakers").positions

    @cached_property
    def loaded_paths(self) -> Paths | None:
        """The measured paths, if the rig names a file."""
        return read_paths(self.paths) if self.paths else None

    @property
    def plays(self) -> bool:
        """Whether ``mic_array`` is to play the loudspeakers, and not only hear what they play."""
        return bool(self.geometry.loudspeakers) and not self.loudspeaker_channels

    @cached_property
    def loaded_scene(self) -> Scene | None:
        """The stored scene, if the rig names one."""
        return read_scene(self.scene) if self.scene else None

    @cached_property
    def gain_factors(self) -> tuple[float, ...]:
        """The calibration factors, or (1,) with none."""
        value = self.gains
        if isinstance(value, str) and not is_inline(value):
            return read_gains(value)
        return tuple(Setting("gains", NUMBERS, None, "").parse(value)) or (1.0,)

    @property
    def propagation(self) -> Propagation:
        """Open air, or the body."""
        needed = self.geometry.body and self.geometry.targets
        return propagation_for(
            self.geometry.body, self.speed_of_sound, self.targets if needed else None
        )

    @property
    def array(self) -> Array:
        """The microphones, with their rate, their band and how sound reaches them."""
        self.propagation.check_outside(self.microphones, "Microphone")
        band = parse_band(self.band, self.sample_rate)
        return Array(self.microphones, self.sample_rate, band, self.propagation)

    @property
    def is_calibrated(self) -> bool:
        """Whether the rig says how many pascals full scale is, even if that is 1."""
        return "sensitivity" in self._given

    @property
    def movement(self) -> Movement:
        """How the targets may move."""
        return parse_motion(self.geometry.motion)

    @property
    def motion(self) -> Motion | None:
        """The range within which a controller follows the targets' poses, if there is one."""
        return self.movement.followed

    @property
    def awaits_targets(self) -> bool:
        """Whether the targets come from tf, and none are given to start from."""
        return bool(self.target_frames) and not self.geometry.targets

    @property
    def awaits_microphones(self) -> bool:
        """Whether the microphones come from tf, and none are given to start from."""
        return bool(self.microphone_frames) and not self.geometry.microphones

    @property
    def awaits_tf(self) -> bool:
        """Whether no design can be made until tf has given some of the geometry."""
        return self.awaits_targets or self.awaits_microphones

    def problem(self, scene: Scene | None = None) -> Problem:
        """Return the checked design problem, with ``scene`` in place of the stored one."""
        settings = {name: self.values[name] for name in DESIGN_SETTINGS}
        if self.paths and self.geometry.loudspeakers:
            settings["loudspeakers"] = self.loudspeakers
        settings["paths"] = self.loaded_paths
        return make_problem(
            self.microphones,
            self.targets,
            scene or self.loaded_scene,
            self.geometry.body,
            **settings,
        )

    @cached_property
    def _microphone_geometry(self) -> Geometry:
        geometry = self._geometry("geometry.microphones")
        return geometry._replace(positions=as_microphones(geometry.positions))

    def _geometry(self, name: str) -> Geometry:
        value = self.values[name]
        if not value:
            raise SfrError(
                f"{name} is not set. Give a file, a flat x y z list, or a shape such as "
                "circle(8, radius=0.1), in a rig file whose top key is '/**'."
            )
        if not isinstance(value, str):
            return Geometry(as_positions(value, name))
        with naming(name):
            return read_geometry(value)


def names_file(setting: Setting[Any], value: Any) -> bool:
    """Whether this value of the setting is a path."""
    if setting.kind in (POSITIONS, TABLE):
        return isinstance(value, str) and not is_inline(value)
    return setting.kind is PATH and bool(value)


def read_rig(path: PathLike) -> Rig:
    """Read a rig file as the nodes together would see it."""
    sections = read_sections(path)
    check_sections(sections, path)
    values = rig_values(sections, path)
    with naming(path):
        return Rig().changed(values, os.path.dirname(os.path.abspath(path)))
