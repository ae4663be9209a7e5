"""Keeping the nodes of a live sound card to this machine. Imports no ROS.

``ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST`` would not do: a host that names ours as a peer still
gets through. So each node gets a Fast DDS profile with only the loopback interface.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from sfr_ros.nodes.runtime import fastdds

_RANGE = "ROS_AUTOMATIC_DISCOVERY_RANGE"
#: With any of these, the user has said whom the nodes shall reach.
_OWN_REACH = ("ROS_DISCOVERY_SERVER", "ROS_STATIC_PEERS")
_EXPOSED = "Other hosts may be able to hear the microphones and play through the loudspeakers."


class Confinement(NamedTuple):
    """What to add to each node's environment, and the line that tells the user."""

    environment: dict[str, str]
    message: str


def confinement(profile: Path, middleware: str, environment: Mapping[str, str]) -> Confinement:
    """Return how to keep nodes on this RMW implementation to the loopback ``profile``."""
    if "fastrtps" not in middleware:
        return Confinement(
            {}, f"The nodes cannot be kept to this machine on {middleware}. {_EXPOSED}"
        )
    own = [name for name in (*fastdds.PROFILE_VARIABLES, *_OWN_REACH) if environment.get(name)]
    own += filter(os.path.exists, fastdds.DEFAULT_PROFILES)
    if environment.get(fastdds.TRANSPORTS_VARIABLE, "") not in ("", "DEFAULT", "UDPv4"):
        own.append(fastdds.TRANSPORTS_VARIABLE)
    if own:
        return Confinement({}, f"Your own DDS configuration holds: {', '.join(own)}. {_EXPOSED}")
    return Confinement(
        {_RANGE: "SYSTEM_DEFAULT", fastdds.profile_variable(): str(profile)},
        "The sound card is live, so the nodes keep to this machine. network:=true opens them.",
    )
