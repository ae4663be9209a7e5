"""Files of measured loudspeaker paths."""

from typing import Any

import numpy as np

from sfr_ros.estimator.model.loudspeakers import Origin, Paths, leading_silence, longest_path
from sfr_ros.estimator.model.propagation import OpenAir
from sfr_ros.estimator.model.sphere import body_text, propagation_for
from sfr_ros.formats.files import naming, read_bytes
from sfr_ros.util import limits
from sfr_ros.util.archive import pack, shaped, unpack
from sfr_ros.util.atomic import PathLike, replacing
from sfr_ros.util.settings import DesignSettings

#: Version 2 adds paths to targets and to upstream sensors, and a long silence before them all.
VERSION = 2
_OPTIONAL = ("to_targets", "to_upstream")


def write_paths(path: PathLike, paths: Paths, maker: str = "") -> None:
    """Write a paths file atomically. It names any ``maker``, which may then replace it."""
    air = paths.propagation or OpenAir()
    header: dict[str, Any] = {
        "sample_rate": paths.sample_rate,
        "speed_of_sound": air.speed_of_sound,
        "body": body_text(air),
        "open_air": isinstance(paths.propagation, OpenAir),
        **paths.origin.header(),
        **({"maker": maker} if maker else {}),
    }
    arrays = {"responses": paths.responses}
    arrays |= {name: getattr(paths, name) for name in _OPTIONAL if getattr(paths, name) is not None}
    header["silences"] = {name: leading_silence(each) for name, each in arrays.items()}
    arrays = {name: each[header["silences"][name] :] for name, each in arrays.items()}
    if paths.to_targets is not None and paths.targets is not None:
        arrays["targets"] = paths.targets
    with replacing(path) as scratch:
        scratch.write_bytes(pack("paths", VERSION, header, arrays))


def read_paths(path: PathLike) -> Paths:
    """Read and check a paths file."""
    content = read_bytes(path, limits.ARCHIVE_BYTES)
    with naming(path), unpack(content, "paths", VERSION) as (header, arrays):
        rate = DesignSettings.sample_rate.parse(header["sample_rate"])
        speed = DesignSettings.speed_of_sound.parse(header["speed_of_sound"])
        _, _, loudspeakers = arrays["responses"].shape

        def responses(name: str) -> np.ndarray:
            lags, points, _ = arrays[name].shape
            silence = header["silences"][name] if header["version"] > 1 else 0
            return after_silence(
                shaped(arrays[name], float, lags, points, loudspeakers), silence, rate
            )

        optional: dict[str, Any] = {name: responses(name) for name in _OPTIONAL if name in arrays}
        if "to_targets" in optional:
            optional["targets"] = shaped(arrays["targets"], float, arrays["to_targets"].shape[1], 3)
        # A file that says nothing of the body is taken to have had the rig's.
        known = header["body"] or header.get("open_air")
        propagation = propagation_for(header["body"], speed) if known else None
        paths = Paths(responses("responses"), propagation, rate, origin=Origin.of(header))
        return paths._replace(**optional)


def after_silence(responses: np.ndarray, silence: Any, sample_rate: float) -> np.ndarray:
    """Put back the leading silence that a file leaves out. It raises ``ValueError`` if absurd."""
    lags = silence + len(responses)
    too_large = lags * responses[0].size > limits.WORKING_VALUES
    if not isinstance(silence, int) or silence < 0 or lags > longest_path(sample_rate) or too_large:
        raise ValueError("a loudspeaker's path is absurdly long")
    return np.pad(responses, ((silence, 0), (0, 0), (0, 0)))
