"""An example for a robot: publish its URDF, and include rig.launch.py."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.conditions import IfCondition
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node


def generate_launch_description() -> LaunchDescription:
    """Start robot_state_publisher, and the nodes for a rig that names its frames."""
    share = Path(get_package_share_directory("sfr_ros"))
    publishes_tf = DeclareLaunchArgument(
        "state_publisher", default_value="true", description="Say false if the robot's tf runs."
    )
    state_publisher = Node(
        package="robot_state_publisher",
        executable="robot_state_publisher",
        parameters=[{"robot_description": (share / "config" / "urdf_head.urdf").read_text()}],
        condition=IfCondition(LaunchConfiguration("state_publisher")),
    )
    virtual_microphones = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(str(share / "launch" / "rig.launch.py")),
        launch_arguments={"rig": str(share / "config" / "urdf_head.yaml")}.items(),
    )
    return LaunchDescription([publishes_tf, state_publisher, virtual_microphones])
