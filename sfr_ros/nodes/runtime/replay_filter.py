"""Telling a live message from one that a bag replays.

Each of our latched messages names the DDS ids of its first sender. A recorded one names publishers
that are gone. Discovery may lag a live one, as on Cyclone DDS, so the graph is asked again.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from sfr_ros.nodes.runtime.rig_node import RigNode

#: A sender that is not listed within this many seconds is taken to be gone. It is still looked for
#: until the second.
_USUAL_LAG_SECONDS = 2.0
_LONGEST_LAG_SECONDS = 30.0
_POLL_SECONDS = 0.05
_MOST_AWAITED = 16

Ids = tuple[str, ...]


class OwnIds:
    """The DDS id of a publisher, and those of any namesake that was killed just now."""

    def __init__(self, node: RigNode, publisher: Any) -> None:
        self._node = node
        self._topic = publisher.topic_name
        #: All that the graph had shown at the last ``read``.
        self.known: set[str] = set()
        deadline = time.monotonic() + _USUAL_LAG_SECONDS
        while not self.read() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def read(self) -> Ids:
        """Return all that the graph has shown so far."""
        own = self._node.get_namespace(), self._node.get_name()
        found = self._node.get_publishers_info_by_topic(self._topic)
        self.known |= {_id(each) for each in found if node_of(each) == own}
        return tuple(sorted(self.known))


class _Awaited(NamedTuple):
    since: float
    live: Callable[[], object]
    recorded: Callable[[], object] | None


class ReplayFilter:
    """Judges the messages of one topic, on the executor."""

    def __init__(self, node: RigNode, topic: str) -> None:
        self._node = node
        self._topic = node.resolve_topic_name(topic)
        self._awaited: dict[Ids, _Awaited] = {}
        self._timer = node.every(_POLL_SECONDS, self._review)
        self._timer.cancel()

    def is_listed(self, senders: Ids) -> bool:
        """Whether the graph shows one of these publishers now."""
        found = self._node.get_publishers_info_by_topic(self._topic)
        return any(_id(each) in senders for each in found)

    def judge(
        self,
        senders: Ids,
        live: Callable[[], object],
        recorded: Callable[[], object] | None = None,
    ) -> None:
        """Call ``live`` once a sender is listed, and ``recorded`` if that takes too long.

        A message that still waits gives way to a later one of the same senders.
        """
        earlier = self._awaited.pop(senders, None)
        if self.is_listed(senders):
            live()
        elif len(self._awaited) < _MOST_AWAITED:
            since = earlier.since if earlier else time.monotonic()
            self._awaited[senders] = _Awaited(since, live, recorded)
            if self._timer.is_canceled():
                self._timer.reset()

    def _review(self) -> None:
        for senders, awaited in list(self._awaited.items()):
            waited = time.monotonic() - awaited.since
            if self.is_listed(senders):
                del self._awaited[senders]
                awaited.live()
            elif waited > _USUAL_LAG_SECONDS and awaited.recorded:
                self._awaited[senders] = awaited._replace(recorded=None)
                awaited.recorded()
            elif waited > _LONGEST_LAG_SECONDS:
                del self._awaited[senders]
        if not self._awaited:
            self._timer.cancel()


def node_of(endpoint: Any) -> tuple[str, str]:
    """Return the namespace and the name of an endpoint's node."""
    return endpoint.node_namespace, endpoint.node_name


def _id(endpoint: Any) -> str:
    return bytes(endpoint.endpoint_gid).hex()
