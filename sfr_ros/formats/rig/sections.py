"""Which sections of a parameter file are ours, and what is amiss in them.

A robot's parameter files and command lines are shared with other nodes. So a name is refused only
where it can be meant for no other node, and otherwise gets a warning.
"""

import difflib
import logging
import re
from collections.abc import Iterable
from typing import Any

from sfr_ros.formats.rig.parameter_file import Sections, addressee, matches
from sfr_ros.formats.rig.settings import FOLLOWED, NODE_SETTINGS, SETTINGS
from sfr_ros.util.errors import SfrError, suggestion

_GROUPS = {name.partition(".")[0] for name in SETTINGS if "." in name}
#: A section with one of these is a rig, and not what a parent launch file gives every node.
_RIG_MARKS = {"geometry.microphones", "geometry.targets", "filter_file", "rig_version"}
_ROS_OWN = re.compile(r"use_sim_time|start_type_description_service|qos_overrides\..*")
_LOG = logging.getLogger("sfr_ros")


def check_names(names: Iterable[str], where: object, own: bool, rig: bool = False) -> None:
    """Check a section that is our node's ``own``, or for all nodes but with a ``rig`` in it."""
    for name in names:
        if name in SETTINGS or _ROS_OWN.fullmatch(name):
            continue
        leaf = name.rpartition(".")[2]
        moved = [k for k in SETTINGS if leaf in (k, *k.split("."))]
        hint = f" Did you mean '{moved[0]}'?" if moved else suggestion(name, SETTINGS)
        grouped = name.partition(".")[0] in _GROUPS
        typo = grouped or _near(name, SETTINGS, 0.8) or f"geometry.{leaf}" in SETTINGS
        if (own and (hint or grouped)) or (rig and typo):
            raise SfrError(f"{where}: '{name}' is not a setting.{hint or ' Remove it.'}")
        _LOG.warning("%s: ignoring '%s', not an sfr_ros setting.%s", where, name, hint)


def check_sections(sections: Sections, path: object, node: str = "", role: str = "") -> None:
    """Speak up about settings that rcl would drop without a word.

    ``node`` is the fully qualified name of the node that reads the file, if one does, and
    ``role`` the name that it has unless it is renamed.
    """
    heard = [pattern for pattern in sections if node and matches(pattern, node)]
    ours = [p for p in sections if p in heard or _is_ours(p, sections[p])]
    for pattern, values in sections.items():
        name, known = addressee(pattern), values.keys() & SETTINGS.keys()
        if pattern in ours:
            check_names(values, path, own=name != "*", rig=bool(known & _RIG_MARKS))
            for key in sorted(known - set(NODE_SETTINGS.get(name, SETTINGS))):
                _LOG.warning("%s: '%s' does not take '%s'. Move it under '/**'.", path, name, key)
        elif known:
            misspelt = _near(name, NODE_SETTINGS.keys() - {"control"}, 0.9)
            hint = suggestion(name, NODE_SETTINGS) * misspelt
            message = (
                f"{path}: the top key '{pattern}' matches no node of sfr_ros. If it is for one, "
                f"write '/**' or one of {', '.join(NODE_SETTINGS)}.{hint}"
            )
            if misspelt or (not ours and known & _RIG_MARKS):
                raise SfrError(message)
            _LOG.warning("%s", message)
    if node:
        check_addressed(sections, path, node, role)


def check_addressed(sections: Sections, path: object, node: str, role: str) -> None:
    """Speak up if sections are meant for this node, and none of them reaches it."""
    own_name, heard = addressee(node), [pattern for pattern in sections if matches(pattern, node)]
    meant = [p for p in sections if addressee(p) in (own_name, role)]
    if meant and not set(meant) & set(heard):
        message = (
            f"{path}: the top key '{meant[0]}' matches no node, because this one is '{node}'. "
            f"Write '/**/{own_name}'."
        )
        # With a namespace or another name, the section may be for a second rig on the robot.
        if own_name in meant or (not heard and sections[meant[0]].keys() & _RIG_MARKS):
            raise SfrError(message)
        _LOG.warning("%s", message)


def node_values(sections: Sections, path: object, role: str) -> dict[str, Any]:
    """Return what the node ``role`` would read in its namespace. The later section wins."""
    values: dict[str, Any] = {}
    placed: dict[str, tuple[str, str, Any]] = {}
    for pattern, section in sections.items():
        if addressee(pattern) not in ("*", role):
            continue
        space = re.sub(r"/?(slice_\d+/)?[^/]+$", "", pattern.strip("/"))
        for name in section.keys() & set(NODE_SETTINGS[role]):
            values[name] = section[name]
            if space != "**" and pattern.strip("/") != "**" and not name.startswith("slice."):
                other, its_space, value = placed.setdefault(name, (pattern, space, section[name]))
                if its_space != space and value != section[name]:
                    raise SfrError(
                        f"{path}: '{other}' and '{pattern}' set '{name}' differently. "
                        "Give each rig a file of its own."
                    )
    return values


def rig_values(sections: Sections, path: object) -> dict[str, Any]:
    """Return the settings as the nodes together would use them."""
    views = {role: node_values(sections, path, role) for role in NODE_SETTINGS}
    driver, designer = views.pop("mic_array"), views.pop("selection")
    if "geometry.microphones" in designer:
        # mic_array takes these from the filter, whatever its own section says.
        driver = {name: value for name, value in driver.items() if name not in FOLLOWED}
    # The frames' own frame_id is the one that selection goes by.
    frame = {name: driver[name] for name in ("frame_id",) if name in driver}
    own = "control.", "geometry.motion"
    control = {k: v for k, v in views.pop("control").items() if k.startswith(own)}
    return {
        k: v
        for view in (control, *views.values(), driver, designer, frame)
        for k, v in view.items()
    }


def _is_ours(pattern: str, values: dict[str, Any]) -> bool:
    # Many robots have a node called control. Ours is told by its group of settings.
    if addressee(pattern) == "control":
        return any(name.startswith("control.") for name in values)
    return addressee(pattern) in ("*", *NODE_SETTINGS)


def _near(word: str, known: Iterable[str], cutoff: float) -> bool:
    return bool(difflib.get_close_matches(word.lower(), list(known), 1, cutoff))
