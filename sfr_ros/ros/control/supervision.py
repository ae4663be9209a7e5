"""What decides whether ``control`` may drive at all, whether it cancels tones or all the noise."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

from sfr_ros.core.control.latch import Latch
from sfr_ros.io.rig.rig import Rig
from sfr_ros.ros.control.standing import Remembering
from sfr_ros.ros.runtime.control_notes import Answer, Kept, PathCheckState, Permit, Standing, Wish
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.notes import NOTES_TOPIC, Notes
from sfr_ros.ros.runtime.replay_filter import node_of

#: On the way out, the last word gets this many seconds to reach mic_array.
FAREWELL_SECONDS = 0.5


class Supervision:
    """The latch, what outlives this process, and what ``mic_array`` has answered.

    Other threads than the executor use it only under ``lock``. ``takes`` is for further notes.
    """

    def __init__(self, node: RigNode, takes: Mapping[type, Callable[[Any], None]]) -> None:
        self.lock = threading.Lock()
        self.latch = Latch()
        self.answer: Answer | None = None
        self._node = node
        self._remembering = Remembering(self.latch)
        own: dict[type, Callable[[Any], None]] = {Kept: self._on_kept, Answer: self._on_answer}
        self.notes = Notes(node, [Standing, Wish, Permit], {**own, **takes})

    @property
    def check(self) -> str:
        """The name of the check of the paths that the drive must have passed."""
        return f"{self._remembering.standing.run} {self.latch.suspicions}"

    @property
    def may_play(self) -> bool:
        """Whether control is on, and no fault is latched."""
        return bool(self._node.rig.control.enabled and not self.latch.fault)

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Clear a fault if asked, and have the other nodes keep what holds the drive back."""
        with self.lock:
            if "control.enabled" in names and rig.control.enabled:
                self.latch.clear()
            self._remembering.record(rig, names)
            self.notes.send(self._remembering.standing)

    def review(self) -> None:
        """Forget the answer of a ``mic_array`` that has gone."""
        if not self.notes.sender_is_present(Answer):
            self.answer = None

    def wish(self, wants_to_play: bool, doubts: int = 0) -> None:
        """Tell ``mic_array`` what is wanted of it, and the other nodes of any new fault."""
        limit = float(self._node.rig.control.limit) if self.may_play else 0.0
        self.notes.send(Wish(self.check, doubts, self.may_play and wants_to_play, limit))
        self.notes.send(self._remembering.standing)

    def hold(self, fault: str) -> None:
        """Latch a fault, unless one is latched already."""
        with self.lock:
            if not self.latch.fault:
                self.latch.hold(fault)
                self.notes.send(self._remembering.standing)

    def why_held(self) -> str:
        """Say which other node the drive waits for, if any."""
        if not self._remembering.informed and self._others_keep_notes():
            return "Waiting to hear whether an earlier control had a fault."
        answer = self.answer
        if answer is None or answer.rival:
            return answer.rival if answer else ""
        is_open = answer.state in (PathCheckState.NO_PATHS.value, PathCheckState.PASSED.value)
        if is_open and answer.check == self.check:
            return ""
        return answer.cause or "mic_array is checking the loudspeakers."

    def _on_kept(self, kept: Kept) -> None:
        node = self._node
        with self.lock:
            settings = self._remembering.inherit(kept, node.rig)
        if settings:
            node.set_settings(settings)
            text = f"Restored the run-time {', '.join(settings)} from before the restart."
            node.health.event("restored_settings", text)
        with self.lock:
            self._remembering.informed = True
            self.notes.send(self._remembering.standing)

    def _on_answer(self, answer: Answer) -> None:
        with self.lock:
            self.answer = answer
            failed = answer.state == PathCheckState.FAILED.value and answer.check == self.check
        if failed:
            self.hold(answer.cause)

    def _others_keep_notes(self) -> bool:
        node = self._node
        own = node.get_namespace(), node.get_name()
        publishers = node.get_publishers_info_by_topic(node.resolve_topic_name(NOTES_TOPIC))
        return any(node_of(publisher) != own for publisher in publishers)
