"""The fixed joints of the example's URDF, sent on tf as robot_state_publisher would send them."""

from xml.etree import ElementTree

import pytest
from geometry_msgs.msg import TransformStamped
from helpers import ROOT


def mounts():
    """Each link of the example's URDF, and where it is on the head."""
    joints = ElementTree.parse(ROOT / "config" / "urdf_head.urdf").findall("joint")
    return {
        joint.find("child").get("link"): [*map(float, joint.find("origin").get("xyz").split())]
        for joint in joints
    }


def send(ros, places):
    tf2_ros = pytest.importorskip("tf2_ros", reason="needs tf2_ros")
    links = [TransformStamped(child_frame_id=name) for name in places]
    for link, (x, y, z) in zip(links, places.values(), strict=True):
        link.header.frame_id, shift = "head", link.transform.translation
        shift.x, shift.y, shift.z = x, y, z
    tf2_ros.StaticTransformBroadcaster(ros.node).sendTransform(links)
