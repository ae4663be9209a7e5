"""What release 0.1.0 (6342e54) promised. Later releases may add to it, and never take away."""

import inspect
import re

import pytest
from helpers import ROOT, write_rig

import sfr_ros
from sfr_ros.cli.main import main
from sfr_ros.io.rig.settings import NODE_SETTINGS, SETTINGS

SIGNATURES = {
    "design": "microphones, targets, sample_rate=8000, window=10, band=(70, 1000), snr_db=20, "
    "budget=None, selection='best', horizon=0, scene=None, speed_of_sound=343.0, "
    "source_radius=None, quadrature_points=None",
    "calibrate": "recording, microphones, sample_rate=8000, *, band=(70, 1000), "
    "speed_of_sound=343.0",
    "learn_scene": "recording, microphones, sample_rate=8000, band=(70, 1000), *, "
    "speed_of_sound=343.0",
    "load": "path",
    "read_positions": "path_or_text",
    "Filter": "microphones, targets, sample_rate, window, band, horizon, samples, weights, "
    "variance",
}
COMMANDS = {
    "demo": "RIG --fan --duration --json --plot",
    "devices": "",
    "design": "RIG -o --output --plot",
    "reconstruct": "RIG INPUT --topic -o --output",
    "calibrate": "RIG INPUT --topic --seconds -o --output",
    "evaluate": "RIG INPUT --topic --seconds --json",
    "learn": "RIG INPUT --topic --seconds -o --output --plot",
    "paper": "--out --quick --data --spacing --seed",
}
SHARED = {"rig_version": 1, "geometry.microphones": "", "geometry.targets": ""}
SHARED |= {"frame_id": "mic_array", "sample_rate": 8000, "band": (70, 1000), "speed_of_sound": 343}
# fmt: off
DEFAULTS = {
    "selection": SHARED | {
        "window": 10, "snr_db": 20, "budget": 0, "selection": "best", "horizon": 0, "scene": "",
        "source_radius": 0, "quadrature_points": 0, "adapt": False, "drop_failed": True},
    "reconstruction": {
        "rig_version": 1, "filter_file": "", "crossfade": 0.01, "slice.count": 1, "slice.index": 0},
    "mic_array": SHARED | {
        "block_size": 32, "channels": "", "sensitivity": 1, "gains": "", "source.type": "none",
        "source.device": "", "source.path": "", "source.topic": "", "source.rate": 0,
        "source.channel_count": 0, "source.sample_format": "S16LE", "source.recalibrate": False,
        "source.loop": False, "source.delay": 2, "source.paused": False,
        "simulation.field": "diffuse", "simulation.signal": "noise", "simulation.seed": 0,
        "simulation.room": (3, 4, 2.5), "simulation.array": (1.5, 1.3, 1.2),
        "simulation.source": (2.4, 3.1, 1.5), "simulation.level": 74, "simulation.snr_db": 20},
}
# fmt: on
CHOICES = {
    "selection": "best paper recent random",
    "source.type": "none device file bag topic simulation",
    "simulation.field": "diffuse room",
    "simulation.signal": "noise fan",
}
#: Each field's PointField datatype and count, for blocks of 32.
POINT = dict.fromkeys("xyz", (7, 1))
CLOUD = POINT | {"sample_rate": (7, 1), "first_sample": (8, 1), "pressure": (7, 32)}
FIELDS = {
    "mic_frames": CLOUD,
    "true_pressure": CLOUD,
    "pressure": CLOUD | {"variance": (7, 1)},
    "pressure_level": POINT | {"level": (7, 1), "predicted_error": (7, 1)},
}
TOPICS = dict.fromkeys(FIELDS, "sensor_msgs/msg/PointCloud2") | {
    "filter": "std_msgs/msg/UInt8MultiArray",
    "filter_lineage": "std_msgs/msg/String",
    "targets": "geometry_msgs/msg/PoseArray",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_order_and_defaults(name):
    signature = inspect.signature(getattr(sfr_ros, name))
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    assert re.match(re.escape(f"({SIGNATURES[name]}") + "[,)]", str(inspect.Signature(plain)))
    assert all(p.default is not p.empty for p in plain if p.name not in SIGNATURES[name])


def test_python_names():
    assert {*SIGNATURES, "Scene", "SfrError"} <= set(sfr_ros.__all__)
    assert issubclass(sfr_ros.SfrError, ValueError)
    assert hasattr(sfr_ros.Scene, "snr_db")
    fir = sfr_ros.design([[0, 0, 0]], [[0, 0, 0]])
    assert isinstance(fir, sfr_ros.Filter)
    assert all(hasattr(fir, name) for name in ["taps", *SIGNATURES["Filter"].split(", ")])
    for method, first in ((fir.save, "path"), (fir.stream().process, "block")):
        assert next(iter(inspect.signature(method).parameters)) == first


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_keep_their_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert {"--help", *COMMANDS[command].split()} <= set(
        re.findall(r"[-\w]+", capsys.readouterr().out)
    )


def test_executables_and_launch_arguments():
    for name in ("sfr", "mic_array_node", "reconstruction_node", "selection_node"):
        assert f'"{name} = ' in (ROOT / "setup.py").read_text()
    declared = re.findall(r'Setting\("(\w+)"', (ROOT / "launch" / "rig.launch.py").read_text())
    names = "rig namespace driver selection slices serve use_sim_time"
    assert set(names.split()) <= set(declared)


@pytest.mark.parametrize("node", DEFAULTS)
def test_settings_keep_their_nodes_and_defaults(node):
    defaults = {name: SETTINGS[name].default for name in NODE_SETTINGS[node]}
    assert DEFAULTS[node].items() <= defaults.items()
    assert all(set(words.split()) <= set(SETTINGS[n].choices) for n, words in CHOICES.items())


def test_topics_services_and_fields(ros, tmp_path):
    from harness import PointCloud2, wait

    heard = {}
    for topic in FIELDS:
        ros.node.create_subscription(PointCloud2, topic, lambda m, t=topic: heard.update({t: m}), 1)
    ros.start_all(write_rig(tmp_path, source__type="simulation"))
    wait(lambda: len(heard) == len(FIELDS))
    for topic, fields in FIELDS.items():
        assert (
            fields.items() <= {f.name: (f.datatype, f.count) for f in heard[topic].fields}.items()
        )

    def offered():
        found = ros.node.get_topic_names_and_types() + ros.node.get_service_names_and_types()
        return {name.removeprefix(ros.namespace + "/"): kinds[0] for name, kinds in found}.items()

    wait(lambda: (TOPICS | {"selection/recompute": "std_srvs/srv/Trigger"}).items() <= offered())
