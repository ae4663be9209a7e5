"""Which design is due. That follows from what is wanted, and from what has been designed."""

import math
from enum import Enum
from typing import NamedTuple

from sfr_ros.anc.design.noise_model import NoiseModel, Wanted


class DesignKind(Enum):
    """Each value is the name of a worker's job."""

    NO_POSE = "plan_for_no_pose"
    RANGE = "plan"
    AGAIN = "solve_again"


class Request(NamedTuple):
    """One design, on one model of the noise."""

    kind: DesignKind
    model: NoiseModel
    wanted: Wanted

    def is_same(self, other: "Request | None") -> bool:
        """Whether the other would give the same controller."""
        if other is None or other.kind is not self.kind or other.model is not self.model:
            return False
        return self.wanted.is_same(other.wanted)


class DesignQueue:
    """The designs that have been asked for and answered."""

    def __init__(self) -> None:
        #: The newest design that has not been answered, and the one behind what plays.
        self.asked: Request | None = None
        self.playing: Request | None = None
        #: When the wait for a controller that suits the wanted targets and settings began.
        self.waiting_since = math.inf
        self._answered: dict[DesignKind, Request] = {}

    def due(self, model: NoiseModel, is_final: bool, wanted: Wanted) -> Request | None:
        """Return the design to ask for now, if any.

        A range is slow to design, so it waits for a model that ``is_final``, and a controller that
        follows no pose stands in. None does where the range has proved not worth playing.
        """
        has_stand_in = self.is_playing_for(wanted)
        last_range = self._answered.get(DesignKind.RANGE)
        has_tried_range = last_range is not None and last_range.wanted.is_same(wanted)
        is_range_next = wanted.movement.followed and is_final and (has_stand_in or has_tried_range)
        if has_tried_range and not (has_stand_in or is_final):
            return None
        request = Request(DesignKind.RANGE if is_range_next else DesignKind.NO_POSE, model, wanted)
        is_known = request.is_same(self.asked) or request.is_same(self._answered.get(request.kind))
        return None if is_known else request

    def distrust_solving_again(self) -> None:
        """Have the model's own design take over, since the other may have heard changed air."""
        if self.playing and self.playing.kind is DesignKind.AGAIN:
            self._answered.pop(DesignKind.NO_POSE, None)

    def is_playing_for(self, wanted: Wanted) -> bool:
        """Whether a controller for these targets and settings plays."""
        return self.playing is not None and self.playing.wanted.is_same(wanted)

    def is_asked(self, kind: DesignKind) -> bool:
        """Whether a design of this kind is on its way."""
        return self.asked is not None and self.asked.kind is kind

    def ask(self, request: Request, now: float) -> None:
        """Note that the worker has been given this."""
        self.asked = request
        if not self.is_playing_for(request.wanted):
            self.waiting_since = min(self.waiting_since, now)

    def answer(self, request: Request) -> None:
        """Note that the worker has done this."""
        self._answered[request.kind] = request
        self.waiting_since = math.inf
        if request is self.asked:
            self.asked = None
