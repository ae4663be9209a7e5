"""A design problem: everything that determines a filter, checked once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sfr_ros.estimator.loudspeaker_paths import Layout, check_loudspeakers
from sfr_ros.estimator.model.array import Array
from sfr_ros.estimator.model.loudspeakers import Paths
from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.estimator.model.scene import Scene
from sfr_ros.estimator.model.sphere import RigidSphere, body_text, propagation_for
from sfr_ros.estimator.model.temporal_spectrum import nodes_needed
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError
from sfr_ros.util.geometry import as_microphones, as_positions, reach
from sfr_ros.util.settings import DESIGN_SETTINGS, parse_band

PAPER_RADIUS = 5.0
PAPER_POINTS = 1000


@dataclass(frozen=True, eq=False)
class Problem:
    """Valid arguments of a design, with the automatic ones worked out by ``make_problem``.

    ``source_radius`` is 0 for a natural spectrum with no source sphere. ``longest_delay`` is the
    most seconds over which a covariance is needed, from lags and from travel together.
    """

    microphones: np.ndarray
    targets: np.ndarray
    scene: Scene | None
    sample_rate: float
    window: int
    band: tuple[float, float]
    spectrum: str
    snr_db: float
    budget: int
    selection: str
    horizon: int
    propagation: Propagation
    incident: bool
    source_radius: float
    quadrature_points: int
    longest_delay: float
    loudspeakers: np.ndarray | None = None
    paths: Paths | None = None

    @property
    def layout(self) -> Layout:
        """What the loudspeakers' paths depend on."""
        return Layout(
            self.microphones, self.targets, self.propagation, self.incident, self.sample_rate
        )

    @property
    def array(self) -> Array:
        """What the check of the channels depends on."""
        return Array(self.microphones, self.sample_rate, self.band, self.propagation)

    @property
    def candidates(self) -> int:
        """The number of (lag, microphone) samples in the window."""
        return len(self.microphones) * self.window

    @property
    def digits(self) -> float:
        """How exact κ must be. The solve magnifies its error by about the SNR."""
        return 4 + max(self.snr_db, 20) / 8

    def frequency_nodes(self, band: tuple[float, float]) -> int:
        """Return how many spectral lines stand for this band."""
        return nodes_needed(band, self.longest_delay, self.digits)


def make_problem(
    microphones: Any,
    targets: Any,
    scene: Scene | None = None,
    body: Any = None,
    loudspeakers: Any = None,
    paths: Any = None,
    target_paths: Any = None,
    **settings: Any,
) -> Problem:
    """Check a design's arguments. This is quick, and allocates nothing large.

    ``settings`` are any of ``DESIGN_SETTINGS``. One that is absent or None takes its default.
    """
    values = {name: setting.default for name, setting in DESIGN_SETTINGS.items()}
    values.update({k: DESIGN_SETTINGS[k].parse(v) for k, v in settings.items() if v is not None})
    values["band"] = parse_band(values["band"], values["sample_rate"])
    microphones, targets = as_microphones(microphones), as_positions(targets, "targets")
    speed = values.pop("speed_of_sound")
    values["propagation"] = propagation = propagation_for(body, speed, targets)
    propagation.check_outside(microphones, "Microphone")
    if not values["incident"]:
        propagation.check_outside(targets, "Target", ", or set incident")
    layout = Layout(microphones, targets, propagation, values["incident"], values["sample_rate"])
    values["loudspeakers"], values["paths"] = check_loudspeakers(
        loudspeakers, paths, target_paths, layout
    )
    longest_lag = values["window"] - 1 + abs(values["horizon"])
    if scene is not None:
        if body_text(scene.model.propagation) and not body_text(propagation):
            raise SfrError("The scene was learned with a body. Give the body, or learn it again.")
        scene.check_covers(np.vstack([microphones, targets]), values["sample_rate"], longest_lag)
    values.update(_quadrature(microphones, targets, longest_lag, values))
    problem = Problem(microphones, targets, scene, **values)
    _check_sizes(problem)
    return problem


def with_flat_spectrum(problem: Problem) -> Problem:
    """Return the same problem under the paper's model."""
    values: dict[str, Any] = vars(problem) | {"spectrum": "flat"}
    longest_lag = problem.window - 1 + abs(problem.horizon)
    sphere = _quadrature(problem.microphones, problem.targets, longest_lag, values)
    return Problem(**values | sphere)


def source_centre(microphones: np.ndarray, propagation: Propagation) -> np.ndarray:
    """Return the centre of the model's source sphere: the body's, or else the array's."""
    if isinstance(propagation, RigidSphere):
        return np.array(propagation.centre)
    return microphones.mean(axis=0)


def _quadrature(
    microphones: np.ndarray, targets: np.ndarray, longest_lag: int, values: dict[str, Any]
) -> dict[str, Any]:
    """Size the source sphere and both quadratures.

    Each grows in coarse steps, so that moving a target seldom changes the microphones' part
    of the work, which is cached.
    """
    body = values["propagation"]
    centre = source_centre(microphones, body)
    inner = reach(microphones, centre)
    outer = max(inner, reach(targets, centre))
    # Sound takes longer round a body than through the air in its place.
    detour = 4 * body.radius if isinstance(body, RigidSphere) else 0.0
    radius = values["source_radius"] or _doubled(PAPER_RADIUS, 2 * outer)
    if radius <= outer:
        raise SfrError(
            f"source_radius is {radius:g} m, but the rig reaches {outer:.3g} m from its centre. "
            "The sphere must enclose it: raise source_radius, or set 0 to have it chosen."
        )
    speed, band = body.speed_of_sound, values["band"]
    span = inner + outer
    # A Fibonacci lattice aliases near (k·span)² = πQ. Stay well below that.
    needed = (2 * np.pi * band[1] / speed * span) ** 2 / 2
    # A head is designed anew for each pose. Around one, 250 points give the taps to 4e-4.
    least = PAPER_POINTS // 4 if detour and needed < PAPER_POINTS / 32 else PAPER_POINTS
    points = values["quadrature_points"] or int(_doubled(least, needed))
    if points > limits.QUADRATURE_POINTS:
        raise SfrError(
            f"Microphones and targets lie up to {span:.3g} m apart, which is "
            f"{span * band[1] / speed:.0f} wavelengths at {band[1]:g} Hz: too far to reconstruct. "
            "Check that positions are in metres, move the targets closer, or lower the band."
        )
    path = _doubled(max(3.2 * inner, 0.5), span) + detour
    delay = longest_lag / values["sample_rate"] + path / speed
    if values["spectrum"] == "natural" and not (
        values["source_radius"] or values["quadrature_points"]
    ):
        return {"longest_delay": delay}
    return {"source_radius": radius, "quadrature_points": points, "longest_delay": delay}


def _doubled(start: float, needed: float) -> float:
    while start < needed:
        start *= 2
    return start


def _check_sizes(problem: Problem) -> None:
    count, budget, candidates = len(problem.microphones), problem.budget, problem.candidates
    if budget > candidates:
        raise SfrError(
            f"budget is {budget}, but {count} microphones and window {problem.window} give only "
            f"{candidates} samples. Lower the budget, or set 0 to use them all."
        )
    require = limits.require_at_most
    taps = candidates * len(problem.targets)
    require(taps, limits.TAPS, "window x targets x microphones", "Use fewer of one.")
    if not budget:
        fix = "Set a budget, or shorten the window."
        require(candidates, limits.ALL_SAMPLES, "window x microphones", fix)
    elif budget < candidates and problem.selection == "paper":
        fix = "Use selection 'best', which needs far less memory."
        require(candidates, limits.RELAXED_SAMPLES, "window x microphones", fix)
    nodes = problem.frequency_nodes(problem.band) if problem.source_radius else 0
    sources = problem.scene.model.power.size if problem.scene else nodes * problem.quadrature_points
    is_natural = problem.spectrum == "natural" and not problem.scene
    lines = problem.frequency_nodes((0, problem.sample_rate / 2)) if is_natural else 0
    for size, what in (
        (budget * candidates, "budget x window x microphones"),
        (2 * candidates * count, "2 x window x microphones x microphones"),
        (sources * count, "frequencies x source points x microphones"),
        (lines * count**2, "frequencies x microphones x microphones"),
        (4 * nodes**2, "The size of the frequency quadrature"),
    ):
        require(size, limits.WORKING_VALUES, what, "Use a smaller rig, window, budget or band.")
