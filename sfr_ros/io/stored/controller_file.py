"""Reading a broadband controller's file."""

from typing import Any

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.archive import kind_of, shaped, unpack
from sfr_ros.core.atomic import PathLike
from sfr_ros.core.control.broadband.controller import (
    FILE_FILTERS,
    FILE_POSITIONS,
    FILE_VERSION,
    Controller,
)
from sfr_ros.core.control.broadband.stream import ControllerFilters
from sfr_ros.core.geometry import as_positions
from sfr_ros.core.settings import ControllerSettings, DesignSettings, parse_band
from sfr_ros.core.stream.filter import Filter
from sfr_ros.io.files import naming, read_bytes
from sfr_ros.io.stored.filter_file import decode_filter

#: With input below ``limits.PRESSURE``, taps below this keep every float32 power finite.
_LARGEST_TAP = 1e7


def read_filter_or_controller(path: PathLike) -> Filter | Controller:
    """Read and check whichever the file holds."""
    content = read_bytes(path, limits.ARCHIVE_BYTES)
    with naming(path):
        is_controller = kind_of(content) == "controller"
        return decode_controller(content) if is_controller else decode_filter(content)[0]


def decode_controller(content: bytes) -> Controller:
    """Check the bytes of a controller file, and return the controller."""
    with unpack(content, "controller", FILE_VERSION) as (header, arrays):
        microphones, targets, loudspeakers = (
            as_positions(arrays[name], name) for name in FILE_POSITIONS
        )
        rate = DesignSettings.sample_rate.parse(header["sample_rate"])
        return Controller(
            microphones,
            targets,
            loudspeakers,
            rate,
            parse_band(header["band"], rate),
            shaped(arrays["expected_attenuation_db"], float, len(targets)),
            _loop(header, arrays, len(microphones), len(loudspeakers)),
        )


def _loop(
    header: dict[str, Any], arrays: dict[str, np.ndarray], microphones: int, drives: int
) -> ControllerFilters:
    _, _, sensors = arrays["control"].shape
    shapes = (drives, sensors), (sensors, drives), (drives, sensors), (drives, drives)
    control, feedback, residual_filter, reference = (
        shaped(arrays[name], float, len(arrays[name]), *shape)
        for name, shape in zip(FILE_FILTERS, shapes, strict=True)
    )
    if sensors < microphones or len(feedback) < 2:
        raise ValueError("its filters do not fit its microphones")
    howl_ratio = float(header["howl_ratio"])
    largest = max(np.abs(taps).max() for taps in (control, feedback, residual_filter, reference))
    if largest > _LARGEST_TAP or not 0 < howl_ratio < _LARGEST_TAP**2:
        raise ValueError("a value is absurdly large")
    limit = ControllerSettings.limit.parse(header["limit"])
    return ControllerFilters(
        control, feedback, residual_filter, reference, microphones, limit, howl_ratio
    )
