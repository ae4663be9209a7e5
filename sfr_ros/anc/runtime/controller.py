"""A finished broadband controller."""

from dataclasses import dataclass, field

import numpy as np

from sfr_ros.anc.attenuation import describe_attenuation
from sfr_ros.anc.runtime.controller_filters import ControllerFilters, LeanWatch
from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.engine_types import Program, Setup, Wiring
from sfr_ros.anc.runtime.engine_watch import EngineWatch
from sfr_ros.anc.runtime.sensor_faults import SensorWarnings
from sfr_ros.anc.runtime.stream import ControllerStream
from sfr_ros.anc.runtime.thermometer import Thermometer
from sfr_ros.anc.runtime.tracking import CHANGES, Tracking
from sfr_ros.estimator.model.loudspeakers import Origin
from sfr_ros.util.archive import pack
from sfr_ros.util.atomic import PathLike, replacing

FILE_VERSION = 4
#: The name in a file of each of the ``ControllerFilters``.
FILE_FILTERS = {
    "control": "control",
    "feedback": "feedback",
    "watch": "residual_filter",
    "reference": "reference",
}
FILE_POSITIONS = ("microphones", "targets", "loudspeakers")
FILE_POSE_LENGTHS = ("head_radius", "fade_metres")
FILE_TRACKED_FORECASTS = ("expected_tracked_db", "expected_tracked_dba")


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """One causal filter from the sensors to the drives. ``design_controller`` makes one.

    Attributes:
        microphones: (M, 3) in metres.
        targets: (P, 3) in metres.
        loudspeakers: (L, 3) in metres.
        sample_rate: in Hz.
        band: where it cancels, in Hz.
        expected_attenuation_db: (P,), within the band. It is positive where it gets quieter.
        expected_attenuation_dba: (P,), A-weighted, up to Nyquist. NaN if the file lacks it.
        expected_tracked_db: (P,), with ``motion`` and a prompt tracker, or else None. The two
            figures above are then for no tracker. All are means over the range.
        expected_tracked_dba: (P,), the same A-weighted.
        tracking: internal, how the filters follow a pose.
        loop: internal, what the stream runs.
        signature: internal, the sensors' cross-spectra when the noise was learned, if known.
        origin: internal, that of its paths.
        air_signature: internal, for a ``Thermometer``, if it has upstream sensors.
        paths_warming: internal, the kelvin by which ``control`` had warmed the measured paths.
    """

    microphones: np.ndarray
    targets: np.ndarray
    loudspeakers: np.ndarray
    sample_rate: float
    band: tuple[float, float]
    expected_attenuation_db: np.ndarray
    expected_attenuation_dba: np.ndarray
    loop: ControllerFilters
    signature: np.ndarray | None = None
    tracking: Tracking | None = None
    expected_tracked_db: np.ndarray | None = None
    expected_tracked_dba: np.ndarray | None = None
    origin: Origin = field(default_factory=Origin)
    air_signature: np.ndarray | None = None
    paths_warming: float = 0.0

    def __post_init__(self) -> None:
        for array in (
            self.expected_attenuation_db,
            self.expected_attenuation_dba,
            *(getattr(self.loop, name) for name in FILE_FILTERS.values()),
        ):
            array.setflags(write=False)

    def __repr__(self) -> str:
        window, loudspeakers, sensors = self.taps.shape
        means = [self.expected_attenuation_db.mean()], [self.expected_attenuation_dba.mean()]
        return (
            f"<Controller: {sensors} sensors, {loudspeakers} loudspeakers, {window} samples at "
            f"{self.sample_rate:g} Hz, {describe_attenuation(*means, self.band, self.sample_rate)}>"
        )

    @property
    def taps(self) -> np.ndarray:
        """(W, L, M + R): u[n, l] = Σ taps[w, l, k] z[n − w, k], for the noise z at the sensors.

        With ``motion``, it is the one filter that does best over the whole range.
        """
        taps = self.loop.gain * self.loop.control
        taps.setflags(write=False)
        return taps

    def stream(self) -> ControllerStream:
        """Return a new stream, which fades in from silence and follows the air's temperature."""
        _, loudspeakers, count = self.loop.control.shape
        program = Program(self.loop, Wiring.in_order(count), self.tracking)
        setup = Setup(count, loudspeakers, count, loudspeakers, self.sample_rate, 1, self.band[1])
        engine = Engine(setup)
        return ControllerStream(program, engine, watch_over(engine, self))

    def save(self, path: PathLike) -> None:
        """Write the controller to ``path``. An earlier file is replaced whole or not at all."""
        with replacing(path) as scratch:
            scratch.write_bytes(encode_controller(self))


def watch_over(engine: Engine, controller: Controller) -> EngineWatch:
    """Return the watch for an engine that runs this controller."""
    count, rate, air = controller.loop.microphones, controller.sample_rate, controller.air_signature
    sensors = SensorWarnings(count, controller.signature, rate, controller.band)
    return EngineWatch(engine, sensors, None if air is None else Thermometer(air, count, rate))


def describe_forecast(controller: Controller) -> str:
    """Return the forecast for each target in words, with and without a tracker if it has both."""
    form = controller.band, controller.sample_rate
    text = describe_attenuation(
        controller.expected_attenuation_db, controller.expected_attenuation_dba, *form
    )
    if controller.expected_tracked_db is None or controller.expected_tracked_dba is None:
        return text
    tracked = describe_attenuation(
        controller.expected_tracked_db, controller.expected_tracked_dba, *form
    )
    return f"with a prompt tracker, {tracked}. With none, {text}"


def forecast_values(controller: Controller) -> dict[str, list[float]]:
    """Return each forecast that it has, by its attribute's name."""
    names = "expected_attenuation_db", "expected_attenuation_dba", *FILE_TRACKED_FORECASTS
    found = {name: getattr(controller, name) for name in names}
    return {name: values.tolist() for name, values in found.items() if values is not None}


def encode_controller(controller: Controller, maker: str = "") -> bytes:
    """Return the bytes of a controller file. It names any ``maker``, which may then replace it."""
    loop = controller.loop
    header = {
        "sample_rate": controller.sample_rate,
        "band": controller.band,
        "limit": loop.limit,
        **controller.origin.header(),
    }
    header |= {"maker": maker} if maker else {}
    header |= {"gain": loop.gain} if loop.gain < 1 else {}
    header |= {"patience": loop.patience} if loop.patience > 1 else {}
    header |= {"paths_warming": controller.paths_warming} if controller.paths_warming else {}
    arrays = {stored: getattr(loop, name) for stored, name in FILE_FILTERS.items()}
    for name in (*FILE_POSITIONS, "expected_attenuation_db"):
        arrays[name] = getattr(controller, name)
    arrays |= loop.bound._asdict()
    if loop.leaning:
        arrays |= _named(loop.leaning, "leaning")
    for name in ("signature", "air_signature"):
        if getattr(controller, name) is not None:
            arrays[name] = getattr(controller, name)
    if np.isfinite(controller.expected_attenuation_dba).all():
        arrays["expected_attenuation_dba"] = controller.expected_attenuation_dba
    if controller.tracking is None:
        return pack("controller", FILE_VERSION, header, arrays)
    poses = controller.tracking.poses._asdict()
    header |= {name: poses.pop(name) for name in FILE_POSE_LENGTHS}
    arrays |= {name: poses[name] for name in poses if name != "home"}
    arrays |= {f"{name}_changes": getattr(controller.tracking, name) for name in CHANGES}
    if loud := controller.tracking.loud_places:
        arrays |= {"loud_positions": loud.positions, **_named(loud.watch, "loud")}
    arrays |= {name: getattr(controller, name) for name in FILE_TRACKED_FORECASTS}
    return pack("controller", FILE_VERSION, header, arrays)


def _named(watch: LeanWatch, prefix: str) -> dict[str, np.ndarray]:
    return {f"{prefix}_{name}": array for name, array in watch._asdict().items()}
