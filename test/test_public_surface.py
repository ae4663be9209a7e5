"""What the releases have promised. Later ones may add to it, and never take away."""

import inspect
import json
import re

import numpy as np
import pytest
from bodies import EARS, HEADREST
from exported import compile_c
from headrest import SPEAKERS, headrest_filter
from helpers import ROOT, diffuse, wait, write_audio, write_rig

import sfr_ros
from sfr_ros.cli.main import main
from sfr_ros.formats.rig.settings import NODE_SETTINGS, SETTINGS

SIGNATURES = {
    "design": "microphones, targets, sample_rate=8000, window=10, band=(70, 1000), snr_db=20, "
    "budget=None, selection='best', horizon=0, scene=None, speed_of_sound=343.0, "
    "source_radius=None, quadrature_points=None, body=None, incident=False, loudspeakers=None, "
    "paths=None, target_paths=None, spectrum='natural'",
    "design_controller": "f, recording, upstream=None, upstream_paths=None, window=256, limit=0.5, "
    "motion=None",
    "place": "candidates, targets, count, motion=None, *, sample_rate=8000, window=10, "
    "band=(70, 1000), snr_db=20, body=None, scene=None, speed_of_sound=343.0, incident=False, "
    "spectrum='natural'",
    "calibrate": "recording, microphones, sample_rate=8000, *, band=(70, 1000), "
    "speed_of_sound=343.0, body=None",
    "learn_scene": "recording, microphones, sample_rate=8000, band=(70, 1000), *, "
    "speed_of_sound=343.0, body=None",
    "train": "recording, references, microphones, targets, sample_rate=8000, window=20, horizon=0, "
    "loudspeakers=None, paths=None, target_paths=None",
    "measure_paths": "drive, recording, sample_rate=8000",
    "load": "path",
    "read_positions": "path_or_text",
    "Filter": "microphones, targets, sample_rate, window, band, horizon, samples, weights, "
    "variance",
}
COMMANDS = {
    "demo": "RIG --fan --anc --broadband --audio --duration --json --plot",
    "devices": "",
    "design": "RIG -o --output --plot",
    "reconstruct": "RIG INPUT --topic -o --output --full-scale --compare --within",
    "tune": "RIG INPUT --topic --seconds -o --output --json",
    "calibrate": "RIG INPUT --topic --seconds -o --output",
    "evaluate": "RIG INPUT --topic --seconds --json --plot --fail-above",
    "learn": "RIG INPUT --topic --seconds -o --output --plot",
    "train": "RIG INPUT --topic --seconds -o --output",
    "paths": "RIG INPUT --topic --seconds -o --output --level --stimulus --responses",
    "controller": "RIG INPUT --topic --seconds -o --output --plot --json",
    "export": "RIG_OR_FILTER --format c jconvolver -o --output --name --fold-gains --rate",
    "simulate": "RIG -o --output --duration --json",
    "place": "RIG --microphones --among --loudspeakers --loudspeakers-among -o --plot --json",
    "paper": "--out --quick --data --spacing --seed",
}
EVALUATE_KEYS = """
    expected_error_db per_target_db variance_db warning octaves advice true_error_db
    true_per_target_db nmse_db per_microphone_db best_snr_db dead noisy clipped offset inverted
    swapped order share_below_band share_above_band problems copied late late_ms settling
"""
SHARED = {"rig_version": 1, "geometry.microphones": "", "geometry.targets": ""}
SHARED |= {"frame_id": "mic_array", "sample_rate": 8000, "band": (70, 1000), "speed_of_sound": 343}
SHARED |= {
    "geometry.loudspeakers": "",
    "geometry.body": "",
    "geometry.motion": "",
    "incident": False,
}
# fmt: off
DEFAULTS = {
    "selection": SHARED | {
        "window": 10, "snr_db": 20, "budget": 0, "selection": "best", "horizon": 0, "scene": "",
        "source_radius": 0, "quadrature_points": 0, "adapt": False, "drop_failed": True,
        "paths": "", "target_frames": "", "target_tolerance": 0.001, "spectrum": "natural"},
    "reconstruction": {
        "rig_version": 1, "filter_file": "", "crossfade": 0.01, "slice.count": 1, "slice.index": 0,
        "audio.targets": "", "audio.full_scale": 1},
    "mic_array": SHARED | {
        "block_size": 32, "channels": "", "sensitivity": 1, "gains": "", "source.type": "none",
        "source.device": "", "source.path": "", "source.topic": "", "source.rate": 0,
        "source.channel_count": 0, "source.sample_format": "S16LE", "source.recalibrate": False,
        "source.loop": False, "source.delay": 2, "source.paused": False,
        "simulation.field": "diffuse", "simulation.signal": "noise", "simulation.seed": 0,
        "simulation.room": (3, 4, 2.5), "simulation.array": (1.5, 1.3, 1.2),
        "simulation.source": (2.4, 3.1, 1.5), "simulation.level": 74, "simulation.snr_db": 20,
        "simulation.file": "", "loudspeaker_channels": "", "reference_channels": "",
        "remove_dc": False, "upstream_channels": "", "filter_file": "",
        "control.broadband": False, "source.latency": 0.002, "simulation.head": "",
        "simulation.tracker_delay": 0.03, "simulation.rt60": 0, "simulation.round_trip": 0},
    "control": {
        "rig_version": 1, "filter_file": "", "control.lead": 128, "control.limit": 0.5,
        "control.enabled": True, "control.window": 256, "control.broadband": False, "paths": ""},
}
# fmt: on
CHOICES = {
    "spectrum": "natural flat",
    "selection": "best paper recent random",
    "source.type": "none device file bag topic simulation",
    "simulation.field": "diffuse room",
    "simulation.signal": "noise fan machine",
}
#: Each field's PointField datatype and count, for blocks of 32.
POINT = dict.fromkeys("xyz", (7, 1))
CLOUD = POINT | {"sample_rate": (7, 1), "first_sample": (8, 1), "pressure": (7, 32)}
FIELDS = {
    "mic_frames": CLOUD | {"role": (7, 1)},
    "drive": CLOUD,
    "true_pressure": CLOUD,
    "pressure": CLOUD | {"variance": (7, 1), "expected_error": (7, 1)},
    "pressure_level": POINT | dict.fromkeys(["level", "predicted_error", "expected_error"], (7, 1)),
}
HEADER_USE = """
#include "sfr_filter.h"
int is_latched(sfr_state *state, const float in[SFR_INPUTS], float out[SFR_OUTPUTS])
{
    sfr_reset(state);
    sfr_step(state, in, out);
    return state->now.mode == SFR_LATCHED;
}
"""
TOPICS = dict.fromkeys(FIELDS, "sensor_msgs/msg/PointCloud2") | {
    "filter": "std_msgs/msg/UInt8MultiArray",
    "control_notes": "std_msgs/msg/String",
    "targets": "geometry_msgs/msg/PoseArray",
    "level_db": "std_msgs/msg/Float32MultiArray",
    "expected_error_db": "std_msgs/msg/Float32MultiArray",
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
    assert all(
        hasattr(fir, name)
        for name in ["taps", "secondary_paths", *SIGNATURES["Filter"].split(", ")]
    )
    for method, names in (
        (fir.save, ["path"]),
        (fir.expected_error, ["recording"]),
        (fir.stream().process, ["block", "drive"]),
    ):
        assert list(inspect.signature(method).parameters)[: len(names)] == names


def test_a_controller_keeps_its_names_in_python_and_in_c(sfr, tmp_path):
    stored = ROOT / "test" / "version_3" / "controller.npz"
    controller = sfr_ros.load(stored)
    names = "taps expected_attenuation_db microphones targets loudspeakers sample_rate band"
    assert all(hasattr(controller, name) for name in names.split())
    assert controller.stream().mode.value == "paused"
    for method, arguments in (
        (controller.save, ["path"]),
        (controller.stream().process, ["block", "upstream"]),
    ):
        assert list(inspect.signature(method).parameters)[: len(arguments)] == arguments
    assert sfr("export", stored, "--format", "c", "-o", tmp_path)[0] == 0
    (tmp_path / "main.c").write_text(HEADER_USE)
    compile_c(tmp_path, "-c", "main.c")


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_keep_their_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert {"--help", *COMMANDS[command].split()} <= set(
        re.findall(r"[-\w]+", capsys.readouterr().out)
    )


def test_evaluate_keeps_its_json_keys(sfr, tmp_path):
    audio, truth = diffuse()
    take = write_audio(tmp_path / "take.wav", np.c_[audio, truth][:8000])
    rig = write_rig(tmp_path, reference_channels=[8, 9, 10])
    assert set(EVALUATE_KEYS.split()) <= json.loads(sfr("evaluate", rig, take, "--json")[1]).keys()


def test_executables_and_launch_arguments():
    for name in ("sfr", "mic_array_node", "reconstruction_node", "selection_node", "control_node"):
        assert f'"{name} = ' in (ROOT / "setup.py").read_text()
    declared = re.findall(r'Setting\("(\w+)"', (ROOT / "launch" / "rig.launch.py").read_text())
    names = "rig namespace driver selection control slices serve use_sim_time"
    assert set(names.split()) <= set(declared)


@pytest.mark.parametrize("node", DEFAULTS)
def test_settings_keep_their_nodes_and_defaults(node):
    defaults = {name: SETTINGS[name].default for name in NODE_SETTINGS[node]}
    assert DEFAULTS[node].items() <= defaults.items()
    assert all(set(words.split()) <= set(SETTINGS[n].choices) for n, words in CHOICES.items())


def test_topics_services_and_fields(ros, tmp_path):
    from harness import PointCloud2

    heard = {}
    for topic in FIELDS:
        ros.node.create_subscription(PointCloud2, topic, lambda m, t=topic: heard.update({t: m}), 1)
    headrest_filter().save(tmp_path / "f.npz")
    geometry = {"microphones": HEADREST, "targets": EARS, "loudspeakers": SPEAKERS}
    geometry = {f"geometry__{name}": value for name, value in geometry.items()}
    rig = write_rig(tmp_path, source__type="simulation", filter_file="f.npz", **geometry)
    ros.start_all(rig)
    # A control that hears no status of mic_array takes it for another driver, and sends drive.
    ros.start("control", rig, "-r", "control_notes:=unheard")
    wait(lambda: len(heard) == len(FIELDS))
    for topic, fields in FIELDS.items():
        assert (
            fields.items() <= {f.name: (f.datatype, f.count) for f in heard[topic].fields}.items()
        )

    def offered():
        found = ros.node.get_topic_names_and_types() + ros.node.get_service_names_and_types()
        return {name.removeprefix(ros.namespace + "/"): kinds[0] for name, kinds in found}.items()

    wait(lambda: (TOPICS | {"selection/recompute": "std_srvs/srv/Trigger"}).items() <= offered())


def test_broadband_control_keeps_its_topics(ros, tmp_path):
    ros.start("control", write_rig(tmp_path, control__broadband=True))
    wanted = [
        (f"{ros.namespace}/controller", ["std_msgs/msg/UInt8MultiArray"]),
        (f"{ros.namespace}/attenuation", ["sensor_msgs/msg/PointCloud2"]),
        (f"{ros.namespace}/attenuation_db", ["std_msgs/msg/Float32MultiArray"]),
    ]
    wait(lambda: all(each in ros.node.get_topic_names_and_types() for each in wanted))
