"""Reading a noise controller's file."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from sfr_ros.anc.design.drive_bound import Seat
from sfr_ros.anc.formats.migration import forecast_at_gain, migrate
from sfr_ros.anc.runtime.controller import (
    FILE_FILTERS,
    FILE_POSE_LENGTHS,
    FILE_POSITIONS,
    FILE_TRACKED_FORECASTS,
    FILE_VERSION,
    Controller,
)
from sfr_ros.anc.runtime.controller_filters import (
    WEIGHTINGS,
    ControllerFilters,
    DriveBound,
    LeanWatch,
)
from sfr_ros.anc.runtime.pose_map import COORDINATES, MOST_DEGREE, MOST_TERMS, PoseMap
from sfr_ros.anc.runtime.rules import MOST_PATIENCE
from sfr_ros.anc.runtime.sensor_faults import signature_shape
from sfr_ros.anc.runtime.thermometer import signature_bins
from sfr_ros.anc.runtime.tracking import LoudPlaces, Tracking, untracked_parts
from sfr_ros.anc.runtime.warming import MOST_KELVIN
from sfr_ros.estimator.model.loudspeakers import Origin
from sfr_ros.formats.files import naming, read_bytes
from sfr_ros.util import limits
from sfr_ros.util.archive import shaped, unpack
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.geometry import as_positions
from sfr_ros.util.levels import decibels
from sfr_ros.util.settings import NUMBER, ControllerSettings, DesignSettings, Setting, parse_band

#: With input below ``limits.PRESSURE``, taps below this keep every float32 power finite.
_LARGEST_TAP = 1e7
_GAIN = Setting("gain", NUMBER, bounds=(0, 1))
_PATIENCE = Setting("patience", NUMBER, bounds=(1, MOST_PATIENCE))
_WARMING = Setting("paths_warming", NUMBER, bounds=(-MOST_KELVIN, MOST_KELVIN))
_TURNED_DOWN = (
    "This controller is from an earlier release, and a loudspeaker's fault could make it too loud. "
    "Its drive is turned down by {:.1f} dB, and its forecast with it. Design it again."
)


def read_controller(path: PathLike) -> Controller:
    """Read and check a controller file."""
    content = read_bytes(path, limits.ARCHIVE_BYTES)
    with naming(path):
        return decode_controller(content)


def decode_controller(content: bytes) -> Controller:
    """Check the bytes of a controller file, and return the controller."""
    with unpack(content, "controller", FILE_VERSION) as (header, arrays):
        microphones, targets, loudspeakers = (
            as_positions(arrays[name], name) for name in FILE_POSITIONS
        )
        rate = DesignSettings.sample_rate.parse(header["sample_rate"])
        band = parse_band(header["band"], rate)
        filters = _filters(arrays, len(loudspeakers))
        control, feedback, residual_filter, reference = filters
        count = len(microphones)
        if control.shape[2] < count or len(feedback) < 2:
            raise ValueError("its filters do not fit its microphones")
        if control.any() and not (residual_filter.any() and reference.any()):
            raise ValueError("its guard is all zeros")
        limit = ControllerSettings.limit.parse(header["limit"])
        forecast = shaped(arrays["expected_attenuation_db"], float, len(targets))
        weighted = arrays.get("expected_attenuation_dba", np.full(len(targets), np.nan))
        weighted = shaped(weighted, float, len(targets))
        fixed = microphones, targets, loudspeakers, rate, band
        if header["version"] == 1:
            # The design has left out the microphones that have no taps.
            working = np.flatnonzero(control[:, :, :count].any(axis=(0, 1))).tolist()
            seat = Seat(microphones, targets, working or list(range(count)), rate, band)
            left = 10 ** (-max(forecast.min(), 0) / 10)
            loop, gain = migrate(seat, loudspeakers, filters, _howl_ratio(header), limit, left)
            if gain < 1:
                forecast = forecast_at_gain(forecast, gain)
                warnings.warn(_TURNED_DOWN.format(-decibels(gain**2)), stacklevel=4)
            return Controller(*fixed, forecast, weighted, loop)
        bound = _bound(arrays)
        gain = _GAIN.parse(header.get("gain", 1))
        patience = _PATIENCE.parse(header.get("patience", 1))
        loop = ControllerFilters(
            control, feedback, residual_filter, reference, count, limit, bound, gain, patience
        )
        if "leaning_allowed" in arrays:
            loop = loop._replace(leaning=_lean_watch(arrays, "leaning"))
        if not loop.is_consistent:
            raise ValueError("its filters do not fit one another")
        shape = signature_shape(control.shape[2], rate, band)
        signature = shaped(arrays["signature"], complex, *shape) if "signature" in arrays else None
        controller = Controller(
            *fixed, forecast, weighted, loop, signature, origin=Origin.of(header)
        )
        controller = _with_air(controller, header, arrays)
        if header["version"] != 3 and "factors" not in arrays:
            return controller
        db, dba = (shaped(arrays[name], float, len(targets)) for name in FILE_TRACKED_FORECASTS)
        tracking = _tracking(_poses(header, arrays, targets), arrays, loop)
        return replace(
            controller, tracking=tracking, expected_tracked_db=db, expected_tracked_dba=dba
        )


def _with_air(
    controller: Controller, header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> Controller:
    controller = replace(controller, paths_warming=_WARMING.parse(header.get("paths_warming", 0)))
    if "air_signature" not in arrays:
        return controller
    microphones = controller.loop.microphones
    pairs = microphones * (controller.loop.control.shape[2] - microphones)
    bins = signature_bins(controller.sample_rate, controller.band)
    signature = shaped(arrays["air_signature"], np.complex64, bins, pairs)
    return replace(controller, air_signature=signature)


def _poses(header: dict[str, Any], arrays: dict[str, np.ndarray], home: np.ndarray) -> PoseMap:
    factors = shaped(arrays["factors"], int, len(arrays["factors"]), MOST_DEGREE)
    radius, fade = (float(header[name]) for name in FILE_POSE_LENGTHS)
    poses = PoseMap(
        home,
        shaped(arrays["to_coordinates"], float, COORDINATES, home.size),
        factors,
        shaped(arrays["places"], float, len(factors), *home.shape),
        shaped(arrays["gains"], float, len(factors)),
        as_positions(arrays["obstacles"], "obstacles"),
        radius,
        fade,
    )
    has_terms = len(factors) <= MOST_TERMS and 0 <= factors.min() <= factors.max() <= COORDINATES
    largest = max(np.abs(each).max() for each in poses)
    if not (has_terms and radius >= 0 and fade > 0 and largest <= _LARGEST_TAP):
        raise ValueError("its range of poses is absurd")
    return poses


def _tracking(poses: PoseMap, arrays: dict[str, np.ndarray], loop: ControllerFilters) -> Tracking:
    changes = {}
    for name, fixed in untracked_parts(loop).items():
        stored = arrays[f"{name}_changes"]
        shape = len(poses.factors), min(stored.shape[1], len(fixed)), *fixed.shape[1:]
        changes[name] = shaped(stored, np.float32, *shape)
        # No term is larger than 1, so this bounds every pose's taps.
        largest = np.abs(changes[name]).sum(axis=0, dtype=float).max() + np.abs(fixed).max()
        if largest > (_LARGEST_TAP if fixed.ndim == 3 else _LARGEST_TAP**2):
            raise ValueError("a value is absurdly large")
    loud_places = _loud_places(arrays, loop) if "loud_positions" in arrays else None
    return Tracking(poses, **changes, loud_places=loud_places)


def _loud_places(arrays: dict[str, np.ndarray], loop: ControllerFilters) -> LoudPlaces:
    watch, own = _lean_watch(arrays, "loud"), loop.leaning
    _, loudspeakers, sensors = loop.control.shape
    # The pasts of an exported controller are as long as the untracked one needs.
    if not (own and watch.lags == own.lags and watch.fits(sensors, loudspeakers)):
        raise ValueError("its filters do not fit one another")
    return LoudPlaces(shaped(arrays["loud_positions"], float, watch.places, 3), watch)


def _howl_ratio(header: dict[str, Any]) -> float:
    ratio = float(header["howl_ratio"])
    if not 0 < ratio < _LARGEST_TAP**2:
        raise ValueError("a value is absurdly large")
    return ratio


def _filters(arrays: dict[str, np.ndarray], drives: int) -> list[np.ndarray]:
    _, _, sensors = arrays["control"].shape
    shapes = (drives, sensors), (sensors, drives), (drives, sensors), (drives, drives)
    return [_taps(arrays[name], *shape) for name, shape in zip(FILE_FILTERS, shapes, strict=True)]


def _bound(arrays: dict[str, np.ndarray]) -> DriveBound:
    estimate, secondary = arrays["estimate"], arrays["secondary"]
    needs, learned = (shaped(arrays[name], float, WEIGHTINGS) for name in ("needs", "learned"))
    harm = shaped(arrays["harm"], float, estimate.shape[1])
    if (
        not all(0 <= each < _LARGEST_TAP**2 for each in (*needs, *learned))
        or harm.max() > _LARGEST_TAP
    ):
        raise ValueError("its ceiling is absurd")
    return DriveBound(
        _taps(estimate, estimate.shape[1], estimate.shape[2]),
        _taps(secondary, secondary.shape[1], secondary.shape[2]),
        harm,
        needs,
        learned,
    )


def _lean_watch(arrays: dict[str, np.ndarray], prefix: str) -> LeanWatch:
    estimate, secondary, allowed = (arrays[f"{prefix}_{name}"] for name in LeanWatch._fields)
    allowed = shaped(allowed, float, estimate.shape[1])
    if not 0 < allowed.min() <= allowed.max() <= _LARGEST_TAP:
        raise ValueError("its lean watch is absurd")
    return LeanWatch(
        _taps(estimate, estimate.shape[1], estimate.shape[2]),
        _taps(secondary, secondary.shape[1], secondary.shape[2]),
        allowed,
    )


def _taps(array: np.ndarray, outputs: int, inputs: int) -> np.ndarray:
    taps = shaped(array, float, len(array), outputs, inputs)
    if np.abs(taps).max() > _LARGEST_TAP:
        raise ValueError("a value is absurdly large")
    return taps
