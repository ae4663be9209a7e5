"""Start the nodes on the paper's ring and disc, in a simulated diffuse field."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource


def generate_launch_description() -> LaunchDescription:
    """Include rig.launch.py, whose other arguments apply, with the shipped rig."""
    share = Path(get_package_share_directory("sfr_ros"))
    source = PythonLaunchDescriptionSource(str(share / "launch" / "rig.launch.py"))
    rig = str(share / "config" / "ring.yaml")
    return LaunchDescription(
        [IncludeLaunchDescription(source, launch_arguments={"rig": rig}.items())]
    )
