"""The state of ``control`` for diagnostics, and why its drive is silent or does little."""

from typing import Any

from sfr_ros.anc.runtime.latch import Latch, Mode
from sfr_ros.anc.tones.controller import ToneController
from sfr_ros.anc.tones.survey import Survey
from sfr_ros.formats.messages.clouds import CloudDecoder
from sfr_ros.nodes.runtime.health import ERROR, OK, WARN, Health
from sfr_ros.util.block import Block
from sfr_ros.util.errors import FrameError


def decoded(decoder: CloudDecoder, raw: bytes, health: Health) -> Block | None:
    """Return a message's block, or show why it is dropped."""
    try:
        return decoder.decode(raw)
    except FrameError as error:
        health.event(error.kind, f"Dropped a block. {error}", ERROR)
        return None


def report_latch(health: Health, latch: Latch) -> None:
    """Show a pause or a fault."""
    level = ERROR if latch.mode is Mode.LATCHED else WARN
    health.condition("muted", latch.reason and f"Muted. {latch.reason}", level)


def report_tones(
    health: Health, controller: ToneController, survey: Survey | None, held: str
) -> dict[str, Any]:
    """Show what the controller does. ``held`` says why another node keeps it silent, if any."""
    tones = [round(tone, 1) for tone in controller.frequencies]
    limited = controller.limited and tones
    health.condition("limit", "The drive is at control.limit." if limited else None)
    reason = held if held and controller.wants_to_play else controller.explain(survey)
    values: dict[str, Any] = {"tones_hz": tones, "lead": controller.lead, "reason": reason}
    text = reason and f"{'Partly idle' if tones else 'Idle'}. {reason}"
    if survey:
        values.update(tone_share=survey.tone_share, most_quiet_db=survey.most_db)
        text = text and f"{text} {survey.summary()}"
    health.condition("idle", text, OK)
    return values
