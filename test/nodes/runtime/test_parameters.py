"""Parameter files as a robot has them, against rclpy itself."""

import pytest
import yaml
from helpers import wait, write_rig
from hypothesis import given
from hypothesis import strategies as st

from sfr_ros.formats.rig.parameter_file import read_sections
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.formats.rig.sections import node_values

rclpy = pytest.importorskip("rclpy")
from rcl_interfaces.srv import GetParameters, ListParameters  # noqa: E402
from rclpy.parameter import parameter_value_to_python  # noqa: E402

SCALARS = "010 0x10 -0X1f 08 +7 0 1e3 1. .5 0x1.8p1 1_000 0o17 y N on Off yEs '010' .inf inf 1:30 ~"
VALUES = st.sampled_from([*SCALARS.split(), "!!str 010", "[010, 0x2]", "[1.5, 08]"])
KEYS = st.sampled_from(["/**", "selection", "/selection", "/**/selection", "/*", "camera"])
SECTION = st.dictionaries(st.sampled_from(["window", "adapt", "frame_id"]), VALUES, min_size=1)


@given(st.dictionaries(KEYS, SECTION, min_size=1))
def test_a_file_is_read_as_rclpy_reads_it(ros, tmp_path, sections):
    path = tmp_path / "generated.yaml"
    path.write_text(
        "".join(
            f"{key}:\n  ros__parameters:\n" + "".join(f"    {k}: {v}\n" for k, v in values.items())
            for key, values in sections.items()
        )
    )
    quiet = {"start_parameter_services": False, "enable_rosout": False}
    node = rclpy.create_node(
        "selection",
        cli_args=["--ros-args", "--params-file", str(path)],
        automatically_declare_parameters_from_overrides=True,
        **quiet,
    )
    names = [name for name in ("window", "adapt", "frame_id") if node.has_parameter(name)]
    theirs = {name: node.get_parameter(name).value for name in names}
    node.destroy_node()
    ours = node_values(read_sections(path), path, "selection")
    assert repr(sorted(ours.items())) == repr(sorted(theirs.items()))


def test_other_nodes_parameters_only_warn(ros, tmp_path):
    (tmp_path / "all.yaml").write_text("/**:\n  ros__parameters:\n    rate: 10.0\n    gain: 2\n")
    (tmp_path / "cam.yaml").write_text("camera:\n  ros__parameters:\n    frame_id: camera_link\n")
    rig = write_rig(tmp_path, base_frame_id="base_link")
    rig.write_text(rig.read_text() + "selection:\n  ros__parameters:\n    window: 20\n")
    files = [a for name in ("all", "cam") for a in ("--params-file", tmp_path / f"{name}.yaml")]
    node = ros.start("selection", rig, *files, "-p", "type:=robot", "-r", "__node:=left")
    ros.status("left", lambda s: "80 of 80" in s["filter"])
    for text in ("'base_frame_id'", "'rate'", "'camera'", "'type'", "top key 'selection'"):
        assert text in node.log


def dump(ros, name):
    """What ros2 param dump writes for a node."""
    names = ros.call(ListParameters, f"{name}/list_parameters").result.names
    reply = ros.call(GetParameters, f"{name}/get_parameters", GetParameters.Request(names=names))
    values = dict(zip(names, map(parameter_value_to_python, reply.values), strict=True))
    return yaml.dump({f"{ros.namespace}/{name}": {"ros__parameters": values}})


def test_a_dump_of_all_the_nodes_restores_their_state(ros, tmp_path, caplog):
    (tmp_path / "t.csv").write_text("x,y\n0,0\n")
    output, nodes = (
        ros.listen("pressure"),
        ros.start_all(write_rig(tmp_path, source__type="simulation")),
    )
    changes = {"geometry__microphones": "circle(6, 0.08)", "geometry__targets": "t.csv"}
    assert ros.set("selection", window=4, band=[100, 900], **changes).successful
    wait(lambda: output and len(output[-1].positions) == 1)
    assert ros.set("mic_array", gains=[1.0] * 6).successful
    (tmp_path / "saved").mkdir()
    (path := tmp_path / "saved" / "dump.yaml").write_text("".join(dump(ros, n) for n in nodes))
    rig = read_rig(path)
    assert (rig.window, rig.band, len(rig.microphones), len(rig.targets)) == (4, (100, 900), 6, 1)
    assert caplog.text == ""
    for node in nodes.values():
        node.kill()
    seen, nodes = len(output), ros.start_all(path)
    wait(lambda: len(output) > seen + 100 and output[-1].trusted)
    assert not any("ignoring" in node.log for node in nodes.values())
