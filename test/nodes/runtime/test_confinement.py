"""What the launch file adds to a node's environment, to keep it to this machine."""

from pathlib import Path

import pytest

from sfr_ros.nodes.runtime.network import confinement

PROFILE = Path("loopback.xml")


@pytest.mark.parametrize(
    "environment",
    [{}, {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET"}, {"FASTDDS_BUILTIN_TRANSPORTS": "UDPv4"}],
)
def test_what_ros_sets_by_default_is_no_configuration_of_the_users(environment):
    added, message = confinement(PROFILE, "rmw_fastrtps_cpp", environment)
    assert str(PROFILE) in added.values()
    assert "network:=true" in message


@pytest.mark.parametrize(
    "name", ["FASTRTPS_DEFAULT_PROFILES_FILE", "ROS_DISCOVERY_SERVER", "ROS_STATIC_PEERS"]
)
def test_the_users_own_configuration_wins_and_is_named(name):
    added, message = confinement(PROFILE, "rmw_fastrtps_cpp", {name: "theirs"})
    assert (added, name in message) == ({}, True)


def test_another_middleware_is_said_to_be_open():
    added, message = confinement(PROFILE, "rmw_zenoh_cpp", {})
    assert (added, "cannot be kept to this machine on rmw_zenoh_cpp" in message) == ({}, True)
