"""From a problem to the controller that plays, or to the reason why none does."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.attenuation import Attenuation
from sfr_ros.anc.design.constrained import Solution
from sfr_ros.anc.design.design_problem import DesignProblem
from sfr_ros.anc.design.guarded_faults import LATE_LOUDSPEAKER, MISWIRED_LOUDSPEAKER
from sfr_ros.anc.design.leaning_head import LEANING_HEAD, LeaningHead, with_lean_watch
from sfr_ros.anc.design.moving_targets import MovingTargets
from sfr_ros.anc.design.plant import LEAST_EFFORT
from sfr_ros.anc.design.pose_model import Posed, PoseModel
from sfr_ros.anc.design.range_design import design_range
from sfr_ros.anc.design.safe_design import SafeDesign
from sfr_ros.anc.design.trials import together
from sfr_ros.anc.design.wrong_poses import extreme_poses
from sfr_ros.anc.harm_limits import HarmLimits
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.util.levels import decibels
from sfr_ros.util.poses import Motion, Movement

#: A controller must make the targets this many dB quieter in the mean.
_LEAST_GAIN_DB = 0.5
#: A limit is named if it costs this many dB.
_NOTABLE_COST_DB = 1.0

_NOTHING_TO_GAIN = "There is nothing to gain, so the controller stays silent."
_AT_THE_LIMIT = (
    "The noise is too loud for the loudspeakers to cancel within control.limit, so the controller "
    "stays silent. Raise control.limit, or turn the amplifier up and measure the paths again."
)
_TRAINED = (
    "A filter that was trained at fixed targets cannot follow them, so the controller follows "
    "no pose. Design the filter with a body, or remove geometry.motion."
)
_TOUCHES = (
    "Within geometry.motion the targets can come too near to a microphone or a loudspeaker, and "
    "there the controller does less. Move those further out, or narrow the range."
)


class Designed(NamedTuple):
    """A controller, and sentences on it.

    Attributes:
        controller: what plays.
        silence: why it plays nothing, if so.
        caution: on its range.
        moving: the paths and the estimate at any pose, if it follows one.
        held_back: which limit on harm holds it back, if one does.
    """

    controller: Controller
    silence: str = ""
    caution: str = ""
    moving: MovingTargets | None = None
    held_back: str = ""


def design_for_motion(
    home: DesignProblem,
    tried: Attenuation,
    movement: Movement,
    is_interim: bool = False,
    report: Callable[[float], None] = lambda share: None,
) -> Designed:
    """Return the controller.

    Args:
        home: the problem at the middle pose.
        tried: the forecast of a trial with no limit on harm, on held-out audio.
        movement: how the targets may move.
        is_interim: follow no pose. That is quick to design, and plays until the range is ready.
        report: gets the share of a range's design that is done.
    """
    if home.wiring_faults:
        return Designed(
            home.silent(), f"{home.wiring_faults} Until then the controller stays silent."
        )
    unlimited = home.forecast(home.plant.predict(home.solved(), home.heard))
    overfit = np.maximum(_share_left(tried) - _share_left(unlimited), 0)
    unlimited = _on_new_audio(unlimited, overfit)
    if not _is_worth_playing(unlimited.db, home.harm):
        return Designed(
            home.silent(), _AT_THE_LIMIT if _needs_more_drive(home) else _NOTHING_TO_GAIN
        )

    followed, safe = movement
    is_trained = home.filter.acoustics.measured
    if followed and safe and not (is_trained or is_interim):
        controller, tracked, middle, moving, touches = design_range(home, followed, safe, report)
        db, dba = _on_new_audio(tracked, overfit)
        controller = replace(controller, expected_tracked_db=db, expected_tracked_dba=dba)
        caution = _TOUCHES * touches
    else:
        (controller, middle), moving = design_for_no_pose(home, leaning_poses(home, safe)), None
        caution = _TRAINED if followed and is_trained else ""
    own = Attenuation(controller.expected_attenuation_db, controller.expected_attenuation_dba)
    db, dba = _on_new_audio(own, overfit)
    controller = replace(controller, expected_attenuation_db=db, expected_attenuation_dba=dba)

    best = db if controller.expected_tracked_db is None else controller.expected_tracked_db
    awaits_range = is_interim and followed and not is_trained
    if not (_is_worth_playing(best, home.harm) or awaits_range):
        return Designed(home.silent(), _silenced_by(middle.dearest))
    limited = _on_new_audio(home.forecast(home.plant.predict(middle.taps, home.heard)), overfit)
    cost = together(unlimited.db) - together(limited.db)
    is_notable = middle.dearest and cost >= _NOTABLE_COST_DB
    held_back = _held_back_by(middle.dearest, cost, home.filter.band) if is_notable else ""
    return Designed(controller, "", caution, moving, held_back)


def leaning_poses(home: DesignProblem, safe: Motion | None) -> list[Posed]:
    """Return the poses at which a controller that follows none must be safe."""
    if safe is None:
        return []
    pose_model = PoseModel(home.filter)
    return [pose_model.posed(home, pose) for pose in extreme_poses(pose_model, safe)]


def design_for_no_pose(
    home: DesignProblem, leaning: list[Posed], start: Solution | None = None
) -> tuple[Controller, Solution]:
    """Return the controller for the middle pose, and its design. It may ``start`` from another."""
    head = LeaningHead(home, leaning) if leaning else None
    poses, ears = ([head.healthy], head.ears) if head else ([], None)
    solution, detector, gain = SafeDesign(home).guarded(home.objective(), poses, start, ears)
    taps = gain * solution.taps
    forecast = home.forecast(home.plant.predict(taps, home.heard))
    limits = home.harm.for_leaning_head() if head else home.harm
    cut = replace(home, feedback=home.needed_feedback(taps), harm=limits)
    controller = cut.assembled(taps, detector, forecast)
    return with_lean_watch(controller, head.watch(taps)) if head else controller, solution


def _held_back_by(scenario: str, cost_db: float, band: tuple[float, float]) -> str:
    cost = f"{cost_db:.1f} dB from {band[0]:g} to {band[1]:g} Hz"
    return f"Being safe for {scenario} costs {cost}. {_remedy(scenario)}"


def _silenced_by(scenario: str) -> str:
    if not scenario:
        return _NOTHING_TO_GAIN
    return (
        f"A drive that is safe for {scenario} would gain nothing, so the controller stays silent. "
        f"{_remedy(scenario)}"
    )


def _remedy(scenario: str) -> str:
    if scenario == LEANING_HEAD:
        return (
            "Move the loudspeakers further from the targets, or set geometry.motion to [0, 0] if "
            "the targets cannot move."
        )
    if scenario in (MISWIRED_LOUDSPEAKER, LATE_LOUDSPEAKER):
        return "Add an upstream sensor, or put a microphone nearer to each loudspeaker."
    return "Move the loudspeakers further from the targets."


def _share_left(attenuation: Attenuation) -> np.ndarray:
    return 10 ** (-np.array(attenuation) / 10)


def _on_new_audio(forecast: Attenuation, overfit: np.ndarray) -> Attenuation:
    """No design does as well on new noise as on its own. It leaves ``overfit`` more of it."""
    return Attenuation(*-decibels(_share_left(forecast) + overfit))


def _is_worth_playing(forecast: np.ndarray, harm: HarmLimits) -> bool:
    """Whether the (P,) dB are a gain on the whole, and a loss for no target."""
    return bool(forecast.mean() >= _LEAST_GAIN_DB and forecast.min() >= -harm.forecast_db)


def _needs_more_drive(home: DesignProblem) -> bool:
    """Whether a drive with no limit would pass this one, and would be worth playing."""
    free = replace(home, limit=np.inf, penalties=home.penalties._replace(effort=LEAST_EFFORT))
    prediction = home.plant.predict(free.solved(), home.heard)
    return prediction.peak > home.limit and _is_worth_playing(
        free.forecast(prediction).db, home.harm
    )
