"""The public Python names, where the maths meets the files.

Noise control is imported only by the functions that use it.
"""

import os
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from sfr_ros.estimator.designer import Designer
from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.loudspeaker_paths import Layout
from sfr_ros.estimator.model.loudspeakers import Paths
from sfr_ros.estimator.model.propagation import OpenAir
from sfr_ros.estimator.model.scene import Scene
from sfr_ros.estimator.problem import make_problem
from sfr_ros.formats.files import stored_kind
from sfr_ros.formats.positions.reading import read_positions as read_positions
from sfr_ros.formats.stored.filter_file import read_filter
from sfr_ros.formats.stored.paths_file import read_paths
from sfr_ros.formats.stored.scene_file import read_scene
from sfr_ros.learning.scene_fit import learn_scene as learn_scene
from sfr_ros.learning.training import Take, train_filter
from sfr_ros.placement.microphones import MicrophonePlacement
from sfr_ros.quality.calibration import calibrate as calibrate
from sfr_ros.util.errors import SfrError, excerpt
from sfr_ros.util.geometry import as_microphones, as_positions
from sfr_ros.util.poses import parse_motion
from sfr_ros.util.settings import DesignSettings

if TYPE_CHECKING:
    from sfr_ros.anc.runtime.controller import Controller

#: Keeps the microphones' side of the latest design, so that new targets are quick.
_designer = Designer()


def design(
    microphones: Any,
    targets: Any,
    sample_rate: float = 8000,
    window: int = 10,
    band: tuple[float, float] = (70, 1000),
    snr_db: float = 20,
    budget: int | None = None,
    selection: str = "best",
    horizon: int = 0,
    scene: Scene | str | os.PathLike[str] | None = None,
    speed_of_sound: float = 343.0,
    source_radius: float | None = None,
    quadrature_points: int | None = None,
    body: str | None = None,
    incident: bool = False,
    loudspeakers: Any = None,
    paths: Any = None,
    target_paths: Any = None,
    spectrum: str = "natural",
) -> Filter:
    """Design the causal LMMSE filter û = K_uy (K_yy + σ²I)⁻¹ y.

    Args:
        microphones: (M, 3) in metres.
        targets: (P, 3) in metres.
        sample_rate: in Hz.
        window: W, how many samples of each microphone the filter sees.
        band: the frequencies that hold most of the sound, in Hz.
        snr_db: the ratio of the sound to each microphone's own error.
        budget: how many of the M·W samples to use. None or 0 is all.
        selection: how they are chosen: "best", "paper", "recent" or "random".
        horizon: how many samples ahead to estimate. Negative values look back.
        scene: from ``learn_scene``, or a file from ``sfr learn``. It takes the place of the
            diffuse model, of ``spectrum`` and of ``snr_db``.
        speed_of_sound: in m/s.
        source_radius: the distance of the sources within the band. None is far away, or with a
            flat spectrum 5 m, or more if the rig needs it.
        quadrature_points: on their sphere. None chooses: 1000 for the paper's rig.
        body: "rigid_sphere(radius=0.042, center=[0, 0, 0])", or "head": the rigid sphere whose
            diameter joins the first two targets.
        incident: estimate the pressure as it would be with the body taken away.
        loudspeakers: (L, 3) in metres. The filter then takes their drive signals too.
        paths: (T, M, L) from ``measure_paths``, or a file from ``sfr paths``.
        target_paths: (T, P, L), measured at the targets. They replace the modelled ones.
        spectrum: "natural" expects some sound at every frequency, and microphones that differ a
            little. "flat" is the paper's model: sound within the band alone.

    Raises:
        SfrError: for an argument that cannot be used, with the reason.
    """
    problem = make_problem(
        microphones,
        targets,
        _loaded_scene(scene),
        body,
        loudspeakers,
        _loaded(paths),
        target_paths,
        incident=incident,
        sample_rate=sample_rate,
        window=window,
        band=band,
        spectrum=spectrum,
        snr_db=snr_db,
        budget=budget,
        selection=selection,
        horizon=horizon,
        speed_of_sound=speed_of_sound,
        source_radius=source_radius,
        quadrature_points=quadrature_points,
    )
    return _designer.design(problem)


def place(
    candidates: Any,
    targets: Any,
    count: int,
    motion: tuple[float, float] | None = None,
    *,
    sample_rate: float = 8000,
    window: int = 10,
    band: tuple[float, float] = (70, 1000),
    snr_db: float = 20,
    body: str | None = None,
    scene: Scene | str | os.PathLike[str] | None = None,
    speed_of_sound: float = 343.0,
    incident: bool = False,
    spectrum: str = "natural",
) -> np.ndarray:
    """Return the (count,) ascending indices of the candidates at which microphones do best.

    The criterion is the posterior variance at the targets, for microphones whose gains and places
    are slightly off. No place is chosen that lies inside a body, or that a moving head would touch.
    The keywords are those of ``design``.

    Args:
        candidates: (N, 3), the places that are allowed, in metres.
        targets: (P, 3) in metres.
        count: how many microphones.
        motion: the targets' range in metres and degrees, as for ``design_controller``.

    Raises:
        SfrError: for an argument that cannot be used, with the reason.
    """
    return MicrophonePlacement(
        candidates,
        targets,
        count,
        parse_motion(motion, "motion").followed,
        sample_rate=sample_rate,
        window=window,
        band=band,
        spectrum=spectrum,
        snr_db=snr_db,
        body=body,
        scene=_loaded_scene(scene),
        speed_of_sound=speed_of_sound,
        incident=incident,
    ).chosen


def train(
    recording: Any,
    references: Any,
    microphones: Any,
    targets: Any,
    sample_rate: float = 8000,
    window: int = 20,
    horizon: int = 0,
    loudspeakers: Any = None,
    paths: Any = None,
    target_paths: Any = None,
) -> Filter:
    """Fit a filter to temporary microphones at the targets, for a body of any shape.

    Its ``variance`` is its error on held-out parts of the recording. Too little or too narrow a
    sound gives a ``UserWarning``. So does a reference that is late, swapped, inverted or far off
    in level.

    Args:
        recording: (samples, M), the array.
        references: (samples, P), the pressure at the targets at the same time.
        microphones: (M, 3) in metres.
        targets: (P, 3) in metres.
        sample_rate: in Hz.
        window: W, how many samples of each microphone the filter sees.
        horizon: how many samples ahead to estimate.
        loudspeakers: (L, 3) in metres. The filter then takes their drive signals too.
        paths: (T, M, L) from ``measure_paths``, or a file from ``sfr paths``.
        target_paths: (T, P, L), measured at the targets. They replace the modelled ones.
    """
    paths = _loaded(paths)
    layout = Layout(
        as_microphones(microphones),
        as_positions(targets, "targets"),
        (paths.propagation if isinstance(paths, Paths) else None) or OpenAir(),
        incident=False,
        sample_rate=DesignSettings.sample_rate.parse(sample_rate),
    )
    takes = [Take(recording, references)]
    fir, cautions = train_filter(takes, layout, window, horizon, loudspeakers, paths, target_paths)
    for text in cautions:
        warnings.warn(text, stacklevel=2)
    return fir


def measure_paths(drive: Any, recording: Any, sample_rate: float = 8000) -> np.ndarray:
    """Return the (T, M, L) impulse response from each loudspeaker to each microphone.

    A silent or clipping loudspeaker, a poor fit, a late drive or two clocks give a ``UserWarning``.

    Args:
        drive: (samples, L), unrelated noise, or sweeps or sequences in turn, in full scale.
        recording: (samples, M), what the microphones heard meanwhile, in pascals.
        sample_rate: in Hz.
    """
    from sfr_ros.anc.paths.measurement import fit_paths

    measurement = fit_paths(drive, recording, sample_rate)
    for text in filter(None, [measurement.refusal, *measurement.cautions]):
        warnings.warn(text, stacklevel=2)
    return measurement.responses


def design_controller(
    f: Filter,
    recording: Any,
    upstream: Any = None,
    upstream_paths: Any = None,
    window: int = 256,
    limit: float = 0.5,
    motion: tuple[float, float] | None = None,
) -> "Controller":
    """Design the causal filter from the sensors to the drives that makes the targets quietest.

    Where there is nothing to gain, or the channels do not fit the geometry, the controller is
    silent, with a ``UserWarning``. Another names each sensor that is left out.

    Args:
        f: a filter with loudspeakers, designed or trained.
        recording: (N, M), a few seconds of the noise, with the loudspeakers silent.
        upstream: (N, R), sensors near the noise, recorded with it.
        upstream_paths: (T, R, L), from each drive to each of them. None if they hear no drive.
        window: W, how many samples of each sensor the controller sees. With 0, it and the
            regularisation are chosen on held-out audio.
        limit: the drive never passes this, in full scale.
        motion: how many metres the targets may shift together, and how many degrees they may turn
            about their centre. The controller's stream then follows them, through ``move``.
            Any controller is safe within 5 cm and 45°, unless (0, 0) says that they are fixed.

    Raises:
        SfrError: for an argument that cannot be used, with the reason.
    """
    from sfr_ros.anc.design.controller_design import design_for_motion
    from sfr_ros.anc.design.study import Study

    movement = parse_motion(motion, "motion")
    study = Study(f, recording, upstream, upstream_paths, window, limit)
    trial = study.chosen()
    controller, silence, caution, *_ = design_for_motion(trial.problem, trial.forecast, movement)
    for text in filter(None, [*study.cautions, silence, caution]):
        warnings.warn(text, stacklevel=2)
    return controller


def load(path: str | os.PathLike[str]) -> "Filter | Controller":
    """Read a filter or a controller that its ``save`` or a command wrote."""
    if stored_kind(path) != "controller":
        return read_filter(path)
    from sfr_ros.anc.formats.controller_file import read_controller

    return read_controller(path)


def _loaded_scene(scene: Any) -> Scene | None:
    if isinstance(scene, (str, os.PathLike)):
        return read_scene(scene)
    if scene is not None and not isinstance(scene, Scene):
        raise SfrError(f"scene must come from learn_scene or be a file, not {excerpt(scene)}.")
    return scene


def _loaded(paths: Any) -> Any:
    return read_paths(paths) if isinstance(paths, (str, os.PathLike)) else paths
