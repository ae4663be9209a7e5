"""Nodes on separate hosts. test_network.py runs this inside a network namespace of its own.

That namespace has the bridge and the probe. The driver and selection are on host 2, and the slices
on hosts 3 and 4. Faults lie between hosts 2 and 3.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from harness import Probe, missing_samples
from helpers import RING, ROOT, nmse, wait, write_rig
from jack_servers import jack_servers

from sfr_ros.nodes.runtime.fastdds import profile_variable

READER = """
import rclpy
from sensor_msgs.msg import PointCloud2
rclpy.init()
node = rclpy.create_node("reader")
node.create_subscription(PointCloud2, "/net/pressure", lambda _: print("heard", flush=True), 1)
rclpy.spin(node)
"""


def run(line, prefix=()):
    subprocess.run([*map(str, prefix), *line.split()], check=True, timeout=10)


def add_host(ros, number):
    """Return the command prefix that runs a program on a new host."""
    holder = ros.spawn(["unshare", "--net", "sleep", 110])
    wait(lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
    prefix = ["nsenter", "--target", holder.pid, "--net"]
    run(f"ip link add to{number} type veth peer name eth0 netns {holder.pid}")
    run(f"ip link set to{number} master hub up")
    for line in (
        f"addr add 10.77.0.{number}/24 dev eth0",
        "link set eth0 up",
        "link set lo up",
        "route add 224.0.0.0/4 dev eth0",
    ):
        run(f"ip {line}", prefix)
    return prefix


def impair(host, percent):
    run("nft flush ruleset", host)
    run("nft add table ip faults", host)
    for hook, side in (("input", "saddr"), ("output", "daddr")):
        run(f"nft add chain ip faults {hook} {{ type filter hook {hook} priority 0 ; }}", host)
        chance = f"numgen random mod 100 lt {percent}" if percent < 100 else ""
        if percent:
            run(f"nft add rule ip faults {hook} ip {side} 10.77.0.2 {chance} counter drop", host)


def slices_under_faults(folder):
    # UDP alone, or shared memory would go round the network.
    os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE="SUBNET", FASTDDS_BUILTIN_TRANSPORTS="UDPv4")
    with Probe("/net", folder) as ros:
        hosts = [add_host(ros, number) for number in (2, 3, 4)]
        rig = write_rig(folder, source__type="simulation", source__paused=True)
        whole, *slices = (
            ros.listen(t) for t in ("pressure", "slice_0/pressure", "slice_1/pressure")
        )
        ros.start("selection", rig, prefix=hosts[0]), ros.start("mic_array", rig, prefix=hosts[0])
        ros.start("reconstruction", rig)
        for index, host in enumerate(hosts[1:]):
            extra = ["-p", "slice.count:=2", "-p", f"slice.index:={index}"]
            extra += ["-r", "mic_frames:=/net/mic_frames", "-r", "filter:=/net/filter"]
            ros.start("reconstruction", rig, *extra, prefix=host, below=f"/slice_{index}")

        def flow(seconds):
            enough = len(whole) + 250 * seconds
            wait(lambda: len(whole) > enough, "the stream")

        def caught_up():
            wait(
                lambda: slices[0][-1].end >= whole[-1].first - 320 and slices[0][-1].trusted,
                "recovery",
                40,
            )

        ros.play_from_pause(*(f"{below}reconstruction" for below in ("", "slice_0/", "slice_1/")))
        wait(lambda: whole and all(slices), "all three outputs", 40)
        impair(hosts[1], 5)
        flow(3)
        rules = subprocess.check_output([*map(str, hosts[1]), "nft", "list", "ruleset"], timeout=10)
        assert b"packets 0 " not in rules.splitlines()[3], rules
        impair(hosts[1], 100)
        flow(3)
        impair(hosts[1], 0)
        caught_up()
        flow(0.5)
        ros.pause_and_drain(slices[0])
        after = ros.status("slice_0/reconstruction")

    missing = missing_samples(slices[0])
    assert int(after["lost_samples"]) == missing > 0, (dict(after), missing)
    streams = [{b.first: b.audio for b in stream if b.trusted} for stream in (whole, *slices)]
    common = sorted(set.intersection(*map(set, streams)))
    single, left, right = (np.vstack([stream[n] for n in common]) for stream in streams)
    assert len(common) > 500
    assert nmse(np.hstack([left, right]), single) < -110
    print(
        f"{len(common)} blocks equal, {missing} samples lost and reported in {after['gaps']} gaps"
    )


def local_profile(folder):
    """A stranger that names the robot as a peer hears the nodes, unless they have the profile."""
    os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_STATIC_PEERS="10.77.0.2")
    profile = {
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT",
        profile_variable(): str(ROOT / "config" / "fastdds_local.xml"),
    }
    with Probe("/net", folder) as ros:
        robot, rig = add_host(ros, 2), write_rig(folder, source__type="simulation")
        plain = {k: v for k, v in os.environ.items() if k != "ROS_STATIC_PEERS"}
        secret, exposed = ros.listen("mic_frames"), ros.listen("open/mic_frames")
        nodes = ros.start_all(rig, prefix=robot, env=plain | profile)
        reader = ros.spawn([*robot, sys.executable, "-c", READER], env=plain | profile)
        wait(lambda: "heard" in reader.log, "pressure on the robot")
        ros.start("mic_array", rig, prefix=robot, below="/open", env=plain)
        wait(lambda: len(exposed) > 1000, "the node without the profile", 40)
        assert not secret
        assert not ros.node.count_publishers("/net/mic_frames")
        # Without shared memory there is no health check to stall on.
        assert all(
            "/dev/shm/fast" not in Path(f"/proc/{n.pid}/maps").read_text() for n in nodes.values()
        )
        reader.kill()


def live_card(folder):
    """The real launch file and the real ros2 command, with a stranger that names the robot."""
    for name in ("ROS_AUTOMATIC_DISCOVERY_RANGE", "FASTDDS_BUILTIN_TRANSPORTS"):
        os.environ.pop(name, None)
    plain = dict(os.environ)
    os.environ.update(ROS_STATIC_PEERS="10.77.0.2", FASTDDS_BUILTIN_TRANSPORTS="UDPv4")
    with Probe("/net", folder) as ros, jack_servers(ros, "sfr_network") as start_card:
        plain |= {name: value for name, value in os.environ.items() if name.startswith("JACK")}
        robot = add_host(ros, 2)
        start_card(48000, 2048)
        points = {"geometry__microphones": RING[:2], "block_size": 256}
        rig = write_rig(folder, source__type="device", source__device="system", **points)

        def on_robot(*arguments):
            return ros.spawn([*robot, "ros2", *arguments], env=plain)

        heard, launches = {}, {}
        for name, options in (("private", []), ("open", ["network:=true"])):
            heard[name] = ros.listen(f"{name}/mic_frames")
            given = f"rig:={rig}", f"namespace:=/net/{name}", *options
            launches[name] = on_robot("launch", "-n", "sfr_ros", "rig.launch.py", *given)
            wait(lambda n=name: "Published filter" in launches[n].log, "the nodes", 40)
            patient = "--no-daemon", "--spin-time", 3
            echo = on_robot(
                *("topic", "echo", *patient, "--once", "--field", "width"),
                *(f"/net/{name}/mic_frames", "sensor_msgs/msg/PointCloud2"),
            )
            assert (echo.ended(30), "2\n" in echo.log) == (0, True), echo.log
            setting = on_robot("param", "set", *patient, f"/net/{name}/selection", "window", 4)
            assert (setting.ended(30), "successful" in setting.log) == (0, True), setting.log
        wait(lambda: len(heard["open"]) > 30, "the open launch's frames", 40)
        assert ros.set("open/selection", window=5).successful
        services = dict(ros.node.get_service_names_and_types())
        assert not heard["private"]
        assert not any(name.startswith("/net/private/") for name in services)
        said = ["keep to this machine" in launch.log for launch in launches.values()]
        assert said == [True, False]


if __name__ == "__main__":
    os.environ.pop("ROS_LOCALHOST_ONLY", None)
    for line in (
        "link set lo up",
        "link add hub type bridge mcast_snooping 0",
        "addr add 10.77.0.1/24 dev hub",
        "link set hub up",
        "route add 224.0.0.0/4 dev hub",
    ):
        run(f"ip {line}")
    globals()[sys.argv[1]](Path(sys.argv[2]))
