"""Files of measured loudspeaker paths."""

from sfr_ros.core import limits
from sfr_ros.core.archive import pack, shaped, unpack
from sfr_ros.core.atomic import PathLike, replacing
from sfr_ros.core.model.loudspeakers import Paths
from sfr_ros.core.model.propagation import OpenAir
from sfr_ros.core.model.sphere import body_text, propagation_for
from sfr_ros.core.settings import DesignSettings
from sfr_ros.io.files import naming, read_bytes

VERSION = 1


def write_paths(path: PathLike, paths: Paths) -> None:
    """Write a paths file atomically."""
    air = paths.propagation or OpenAir()
    header = {
        "sample_rate": paths.sample_rate,
        "speed_of_sound": air.speed_of_sound,
        "body": body_text(air),
    }
    with replacing(path) as scratch:
        scratch.write_bytes(pack("paths", VERSION, header, {"responses": paths.responses}))


def read_paths(path: PathLike) -> Paths:
    """Read and check a paths file."""
    content = read_bytes(path, limits.ARCHIVE_BYTES)
    with naming(path), unpack(content, "paths", VERSION) as (header, arrays):
        lags, microphones, loudspeakers = arrays["responses"].shape
        speed = DesignSettings.speed_of_sound.parse(header["speed_of_sound"])
        return Paths(
            shaped(arrays["responses"], float, lags, microphones, loudspeakers),
            # With no body on record, the one in the rig is taken to have been there.
            propagation_for(header["body"], speed) if header["body"] else None,
            DesignSettings.sample_rate.parse(header["sample_rate"]),
        )
