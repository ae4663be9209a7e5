"""Start the nodes for a rig file."""

import os

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from sfr_ros.core.errors import SfrError
from sfr_ros.core.settings import FLAG, INTEGER, INTEGERS, PATH, TEXT, Setting
from sfr_ros.io.rig.rig import read_rig

# fmt: off
ARGUMENTS: tuple[Setting, ...] = (
    Setting("rig", PATH, None, "The rig file."),
    Setting("namespace", TEXT, "", "Namespace of the nodes and their topics."),
    Setting("driver", FLAG, "true", "Start mic_array. Say false to replay mic_frames."),
    Setting("selection", FLAG, "true", "Start selection, unless the rig has a filter_file."),
    Setting("slices", INTEGER, "1", "Share the targets among this many reconstruction nodes.",
            bounds=(1, 1024)),
    Setting("serve", TEXT, "all", "Which slices to start here: all, none, or such as 0,2."),
    Setting("use_sim_time", FLAG, "false", "Take the time from /clock."),
)
# fmt: on


def generate_launch_description() -> LaunchDescription:
    """Declare the arguments, and make the nodes once they are known."""
    declared = [
        DeclareLaunchArgument(a.name, default_value=a.default, description=a.description)
        for a in ARGUMENTS
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=_nodes)])


def _nodes(context: LaunchContext) -> list[Node]:
    given = {a.name: a.parse(LaunchConfiguration(a.name).perform(context)) for a in ARGUMENTS}
    path, namespace = os.path.abspath(os.path.expanduser(given["rig"])), given["namespace"]
    # A bad rig stops the launch here with one message, where a node would respawn without end.
    rig = read_rig(path)
    designing = given["selection"] and not rig.filter_file
    if designing:
        rig.problem()
    if given["driver"] and rig.source.type == "none":
        raise SfrError(f"{path}: set source.type, or launch with driver:=false.")

    def node(name: str, space: str = namespace, index: int | None = None) -> Node:
        parameters = {"use_sim_time": True} if given["use_sim_time"] else {}
        remappings = []
        if index is not None:
            # A slice has a namespace of its own for its output, and shares its input.
            parameters |= {"slice.index": index, "slice.count": given["slices"]}
            root = "/".join(
                filter(None, [context.launch_configurations.get("ros_namespace"), space])
            )
            root = space if space.startswith("/") else root
            shared = ("mic_frames", "filter", "filter_lineage")
            remappings = [
                (topic, "/" + f"{root.strip('/')}/{topic}".lstrip("/")) for topic in shared
            ]
            space = f"{space.rstrip('/')}/slice_{index}" if space else f"slice_{index}"
        return Node(
            package="sfr_ros",
            executable=f"{name}_node",
            name=name,
            namespace=space or None,
            parameters=[path, *filter(None, [parameters])],
            remappings=remappings,
            output="screen",
            respawn=True,
            respawn_delay=1.0,
        )

    nodes = [node("selection")] if designing else []
    nodes += [node("mic_array")] if given["driver"] else []
    for index in _served(given["serve"], given["slices"]):
        nodes.append(node("reconstruction", index=index if given["slices"] > 1 else None))
    return nodes


def _served(serve: str, slices: int) -> list[int]:
    if serve in ("all", "none"):
        return list(range(slices)) if serve == "all" else []
    return sorted(set(Setting("serve", INTEGERS, None, "", bounds=(0, slices - 1)).parse(serve)))
