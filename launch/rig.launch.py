"""Start the nodes for a rig file."""

import os
from pathlib import Path
from typing import Any

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, GroupAction, LogInfo, OpaqueFunction, TimerAction
from launch.events.process import ProcessExited
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from rclpy.utilities import get_rmw_implementation_identifier

from sfr_ros.formats.rig.parameter_file import read_sections
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.formats.rig.sections import check_addressed
from sfr_ros.nodes.runtime.launch_state import STATE_VARIABLE, LaunchState, state_path
from sfr_ros.nodes.runtime.network import confinement
from sfr_ros.nodes.runtime.process import PERMANENT_FAULT, SUPERVISED
from sfr_ros.util.errors import SfrError
from sfr_ros.util.settings import FLAG, INTEGER, INTEGERS, PATH, TEXT, Setting

# fmt: off
ARGUMENTS: tuple[Setting, ...] = (
    Setting("rig", PATH, None, "The rig file."),
    Setting("namespace", TEXT, "", "Namespace of the nodes and their topics."),
    Setting("driver", FLAG, "true", "Start mic_array. Say false to replay mic_frames."),
    Setting("selection", FLAG, "true", "Start selection, unless the rig has a filter_file."),
    Setting("control", FLAG, "false", "Start control, which cancels noise at the targets."),
    Setting("slices", INTEGER, "1", "Share the targets among this many reconstruction nodes.",
            bounds=(1, 1024)),
    Setting("serve", TEXT, "all", "Which slices to start here: all, none, or such as 0,2."),
    Setting("network", FLAG, "false", "Let other hosts reach the nodes of a live sound card."),
    Setting("use_sim_time", FLAG, "false", "Take the time from /clock."),
)
# fmt: on
_LOOPBACK_PROFILE = Path(__file__).parents[1] / "config" / "fastdds_local.xml"


def generate_launch_description() -> LaunchDescription:
    """Declare the arguments, and make the nodes once they are known."""
    declared = [
        DeclareLaunchArgument(a.name, default_value=a.default, description=a.description)
        for a in ARGUMENTS
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=_nodes)])


def _nodes(context: LaunchContext) -> list[Action]:
    given = {a.name: a.parse(LaunchConfiguration(a.name).perform(context)) for a in ARGUMENTS}
    path, root = (
        os.path.abspath(os.path.expanduser(given["rig"])),
        _root(context, given["namespace"]),
    )
    # A bad rig stops the launch here with one message, before any node starts.
    rig, sections = read_rig(path), read_sections(path)
    designing = given["selection"] and not rig.filter_file
    if designing and not rig.awaits_tf:
        rig.problem()
    if given["driver"] and rig.source.type == "none":
        raise SfrError(f"{path}: set source.type, or launch with driver:=false.")
    if given["control"] and not (
        rig.plays and (rig.paths or rig.filter_file) and given["slices"] == 1
    ):
        raise SfrError(
            f"{path}: control needs geometry.loudspeakers and paths, no loudspeaker_channels, "
            "and one slice."
        )

    # This process holds the state from now on, so that it outlives all the nodes.
    state = LaunchState(state_path(f"{root}/filter"))
    environment, notices = {SUPERVISED: "1", STATE_VARIABLE: str(state.path)}, []
    if rig.source.type == "device" and not given["network"]:
        local = confinement(_LOOPBACK_PROFILE, get_rmw_implementation_identifier(), os.environ)
        environment |= local.environment
        notices = [LogInfo(msg=local.message)]

    def node(name: str, index: int | None = None) -> Node:
        space, remappings = root, []
        parameters: dict[str, object] = {"use_sim_time": True} if given["use_sim_time"] else {}
        if index is not None:
            # A slice has a namespace of its own for its output, and shares its input.
            parameters |= {"slice.index": index, "slice.count": given["slices"]}
            remappings = [(t, f"{root}/{t}") for t in ("mic_frames", "filter")]
            space = f"{root}/slice_{index}"
        check_addressed(sections, path, f"{space}/{name}", name)
        return _supervised(
            context,
            package="sfr_ros",
            executable=f"{name}_node",
            name=name,
            namespace=space or "/",
            parameters=[path, *filter(None, [parameters])],
            remappings=remappings,
            additional_env=environment,
            output="screen",
        )

    nodes = [node("selection")] if designing else []
    nodes += [node("mic_array")] if given["driver"] else []
    nodes += [node("control")] if given["control"] else []
    for index in _served(given["serve"], given["slices"]):
        nodes.append(node("reconstruction", index if given["slices"] > 1 else None))
    return [*notices, *nodes]


def _root(context: LaunchContext, namespace: str) -> str:
    """Return the nodes' whole namespace, with no slash at its end."""
    pushed = context.launch_configurations.get("ros_namespace", "").strip("/")
    if namespace.startswith("/"):
        pushed = ""
    # A parent that declares its own 'namespace' and pushes it also passes it down to this file.
    own = "" if f"/{namespace.strip('/')}/" in f"/{pushed}/" else namespace.strip("/")
    return "".join(f"/{part}" for part in (pushed, own) if part)


def _supervised(context: LaunchContext, **options: Any) -> Node:
    """Return a node that starts again when it ends, unless that cannot help."""
    # A parent's parameters and remappings are in scope now, but no longer when the node ends.
    scope = dict(context.launch_configurations)

    def restart(later: LaunchContext) -> list[Action]:
        later.launch_configurations.update(scope)
        return [_supervised(later, **options)]

    def on_exit(event: ProcessExited, later: LaunchContext) -> list[Action]:
        if later.is_shutdown:
            return []
        if event.returncode == PERMANENT_FAULT:
            return [LogInfo(msg=f"{options['name']} is not restarted. Mend the fault above.")]
        return [TimerAction(period=1.0, actions=[GroupAction([OpaqueFunction(function=restart)])])]

    return Node(**options, on_exit=on_exit)


def _served(serve: str, slices: int) -> list[int]:
    if serve in ("all", "none"):
        return list(range(slices)) if serve == "all" else []
    return sorted(set(Setting("serve", INTEGERS, None, "", bounds=(0, slices - 1)).parse(serve)))
