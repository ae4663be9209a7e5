"""Reading a filter's bytes, which are the same in a file and on the ``filter`` topic."""

from typing import Any

import numpy as np

from sfr_ros.estimator.filter import FILE_PATHS, FILE_SETTINGS, FILE_VERSION, Filter
from sfr_ros.estimator.model.acoustics import (
    DIRECTION_BANDS,
    Acoustics,
    FieldShape,
    error_frequencies,
)
from sfr_ros.estimator.model.loudspeakers import Loudspeakers
from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.formats.files import naming, read_bytes
from sfr_ros.formats.stored.paths_file import after_silence
from sfr_ros.util import limits
from sfr_ros.util.archive import shaped, unpack
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.geometry import as_microphones, as_positions
from sfr_ros.util.settings import DESIGN_SETTINGS, DesignSettings

#: With input below ``limits.PRESSURE``, weights below this keep every float32 sum finite.
_LARGEST_WEIGHT = 1e9


def decode_filter(content: bytes) -> tuple[Filter, Any]:
    """Check and return a filter and its lineage."""
    with unpack(content, "filter", FILE_VERSION) as (header, arrays):
        settings = {name: DESIGN_SETTINGS[name].parse(header[name]) for name in FILE_SETTINGS}
        microphones = as_microphones(arrays["microphones"])
        targets = as_positions(arrays["targets"], "targets")
        size = settings["window"] * len(targets) * len(microphones)
        limits.require_at_most(size, limits.TAPS, "window x targets x microphones", "")
        samples = shaped(arrays["samples"], np.intp, len(arrays["samples"]), 2)
        if samples.min() < 0 or (samples >= (settings["window"], len(microphones))).any():
            raise ValueError("a sample lies outside the window")
        if len(np.unique(samples @ (len(microphones), 1))) < len(samples):
            raise ValueError("a sample is repeated")
        weights = shaped(arrays["weights"], float, len(targets), len(samples))
        variance = shaped(arrays["variance"], float, len(targets))
        if variance.min() < 0 or variance.max() > 1:
            raise ValueError("a variance lies outside 0 to 1")
        matrices = _checked_stages(
            [arrays[n] for n in ("stage0", "stage1") if n in arrays], weights
        )
        fir = Filter(
            microphones,
            targets,
            samples=samples,
            weights=weights,
            variance=variance,
            acoustics=_acoustics(header, arrays, settings["sample_rate"]),
            loudspeakers=_loudspeakers(header, arrays, settings["sample_rate"])
            if header["version"] in (2, 3) or "loudspeakers_positions" in arrays
            else None,
            _known_stages=tuple(matrices),
            **settings,
        )
        return fir, header.get("lineage")


def _acoustics(header: dict[str, Any], arrays: dict[str, np.ndarray], rate: float) -> Acoustics:
    speed = DesignSettings.speed_of_sound.parse(header.get("speed_of_sound", 343.0))
    directions = arrays.get("directions")
    if directions is not None:
        directions = shaped(directions, float, len(directions), 3 + len(DIRECTION_BANDS))
    measured = None
    if "at_targets" in arrays:
        bins, count, targets = (
            len(error_frequencies(rate)),
            len(arrays["microphones"]),
            len(arrays["targets"]),
        )
        measured = FieldShape(
            shaped(arrays["among_microphones"], complex, bins, count, count),
            shaped(arrays["to_microphones"], complex, bins, targets, count),
            shaped(arrays["at_targets"], float, bins, targets),
        )
    propagation = propagation_for(header.get("body"), speed)
    return Acoustics(propagation, bool(header.get("incident")), directions, measured)


def _loudspeakers(
    header: dict[str, Any], arrays: dict[str, np.ndarray], rate: float
) -> Loudspeakers:
    if "loudspeakers_positions" not in arrays:
        raise ValueError(f"version {header['version']} has loudspeakers, and this has none")
    positions = as_positions(arrays["loudspeakers_positions"], "loudspeakers", limits.LOUDSPEAKERS)
    paths = []
    for name, points in zip(FILE_PATHS, ("microphones", "targets", "targets"), strict=True):
        key = f"loudspeakers_{name}"
        path = arrays[key]
        if np.abs(path).max() > _LARGEST_WEIGHT:
            raise ValueError("a loudspeaker's path is absurdly large")
        path = shaped(path, np.float32, len(path), len(arrays[points]), len(positions))
        paths.append(
            after_silence(path, header["silences"][key] if header["version"] > 2 else 0, rate)
        )
    return Loudspeakers(positions, *paths)


def _checked_stages(matrices: list[np.ndarray], weights: np.ndarray) -> list[np.ndarray]:
    """Check that the stages do what the weights do, on one probe signal."""
    if max(np.abs(matrix).max() for matrix in [weights, *matrices]) > _LARGEST_WEIGHT:
        raise ValueError("a weight is absurdly large")
    matrices = [shaped(m, np.float32, len(m), m.shape[1]) for m in matrices]
    probe = signal = np.cos(np.arange(weights.shape[1]) ** 2.0)
    for matrix in matrices:
        signal = matrix @ signal
    tolerance = 1e-2 * np.linalg.norm(weights) + 1e-20
    error = np.linalg.norm(shaped(signal, float, len(weights)) - weights @ probe)
    if not matrices or error > tolerance:
        raise ValueError("its two forms disagree")
    return matrices


def read_filter(path: PathLike) -> Filter:
    """Read and check a filter file."""
    content = read_bytes(path, limits.ARCHIVE_BYTES)
    with naming(path):
        return decode_filter(content)[0]
