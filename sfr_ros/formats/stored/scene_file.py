"""Scene files."""

from sfr_ros.estimator.model.point_sources import SourceModel
from sfr_ros.estimator.model.scene import Scene
from sfr_ros.estimator.model.sphere import body_text, propagation_for
from sfr_ros.formats.files import naming, read_bytes
from sfr_ros.util import limits
from sfr_ros.util.archive import pack, shaped, unpack
from sfr_ros.util.atomic import PathLike, replacing
from sfr_ros.util.settings import DesignSettings

VERSION = 2
#: What version 2 adds. A scene with none of it is written as version 1.
_ADDED = ("widths", "coloured_noise")


def write_scene(path: PathLike, scene: Scene, maker: str = "") -> None:
    """Write a scene file atomically."""
    model = scene.model
    header: dict[str, object] = {
        "noise": float(model.noise),
        "speed_of_sound": model.propagation.speed_of_sound,
        "sample_rate": scene.sample_rate,
    }
    arrays = {"sources": model.sources, "frequencies": model.frequencies, "power": model.power}
    arrays |= {n: value for n in ("amplitude", *_ADDED) if (value := getattr(model, n)) is not None}
    if body := body_text(model.propagation):
        header["body"] = body
    if maker:
        header["maker"] = maker
    with replacing(path) as scratch:
        scratch.write_bytes(pack("scene", VERSION, header, arrays))


def read_scene(path: PathLike) -> Scene:
    """Read and check a scene file."""
    content = read_bytes(path, limits.ARCHIVE_BYTES)
    with naming(path), unpack(content, "scene", VERSION) as (header, arrays):
        shape = len(arrays["frequencies"]), len(arrays["sources"])
        added = {name: shaped(arrays[name], float, shape[0]) for name in _ADDED if name in arrays}
        if any(values.min() < 0 for values in added.values()):
            raise ValueError("a width or a noise is negative")
        model = SourceModel(
            shaped(arrays["sources"], float, shape[1], 3),
            shaped(arrays["frequencies"], float, shape[0]),
            shaped(arrays["power"], float, *shape),
            float(header["noise"]),
            propagation_for(
                header.get("body"), DesignSettings.speed_of_sound.parse(header["speed_of_sound"])
            ),
            shaped(arrays["amplitude"], complex, *shape) if "amplitude" in arrays else None,
            **added,
        )
        if not (model.power.min() >= 0 and model.power.max() > 0 and 0 < model.noise < 1e30):
            raise ValueError("a power is not positive")
        return Scene(model, DesignSettings.sample_rate.parse(header["sample_rate"]))
