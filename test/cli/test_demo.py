import json
import os
import signal
import sys

import numpy as np
import pytest
from broadband import quieter
from helpers import ROOT, read_audio, wait, write_rig

pytest.importorskip("rclpy")
pytest.importorskip("matplotlib")
from harness import alive  # noqa: E402


def demo(ros, tmp_path, *arguments, **options):
    command = [sys.executable, "-m", "sfr_ros", "demo", "--plot", tmp_path / "d.png"]
    return ros.spawn([*command, *arguments], **options)


def test_the_demo_reports_and_draws(ros, tmp_path):
    child = demo(ros, tmp_path, "--duration", 2, "--json")
    assert child.ended(60) == 0
    result = json.loads(next(line for line in child.log.splitlines() if line.startswith("{")))
    assert (result["nmse_db"] < -15, result["frames"] >= 500, result["lost_frames"]) == (
        True,
        True,
        0,
    )
    assert result["expected_error_db"] == pytest.approx(result["nmse_db"], abs=2)
    assert (tmp_path / "d.png").read_bytes().startswith(b"\x89PNG")


def test_an_interrupted_demo_leaves_no_process(ros, tmp_path):
    # A bare node name as top key would not match in the demo's own namespace.
    rig = write_rig(tmp_path, frame_id="010", simulation__level=1e-5)
    rig.write_text(rig.read_text() + "selection:\n  ros__parameters:\n    window: 4\n")
    child = demo(ros, tmp_path, rig, "--duration", 60)
    wait(lambda: " error " in child.log, "the live error")
    assert "32 of 32 samples" in child.log
    nodes = child.children()
    # A design's low priority counts only among the processes of one session.
    assert len({os.getsid(node) for node in nodes}) == 1
    child.signal(signal.SIGINT)
    assert (child.ended(), len(nodes), any(map(alive, nodes))) == (130, 3, False)


@pytest.mark.timeout(240)
def test_the_demo_of_noise_control_gets_quieter(ros, tmp_path):
    text = (ROOT / "config" / "anc.yaml").read_text()
    # Long blocks, since other tests share the machine.
    shared = "    block_size: 256\n"
    text = text.replace("body: head", "body: head\n      motion: [0.0, 0.0]")
    assert "    block_size: 64\n" in text
    (tmp_path / "rig.yaml").write_text(text.replace("    block_size: 64\n", shared))
    child = demo(
        ros, tmp_path, tmp_path / "rig.yaml", "--anc", "--duration", 8, "--json", seconds=230
    )
    assert child.ended(230) == 0, child.log
    result = json.loads(next(line for line in child.log.splitlines() if line.startswith("{")))
    assert result["attenuation_db"] > 6, child.log
    assert (tmp_path / "d.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.timeout(240)
def test_the_broadband_demo_gets_quieter_and_saves_what_the_ears_hear(ros, tmp_path):
    # The seat's own design takes minutes, so the headrest serves, with the seat's moving head.
    text = (ROOT / "config" / "broadband.yaml").read_text().replace("window: 0", "window: 128")
    text = text.replace("body: head", "body: head\n      motion: [0.05, 45.0]")
    (tmp_path / "rig.yaml").write_text(
        f"{text}      head: {ROOT / 'config' / 'head_movement.csv'}\n"
    )
    options = "--anc", "--broadband", "--duration", 8, "--json"
    child = demo(ros, tmp_path, tmp_path / "rig.yaml", *options, seconds=230)
    assert child.ended(230) == 0, child.log
    result = json.loads(next(line for line in child.log.splitlines() if line.startswith("{")))
    # On a busy machine the poses come late, and the controller then plays untracked.
    assert result["attenuation_db"] > 3, child.log
    before, after = np.split(read_audio(tmp_path / "d.wav"), 2)
    assert before.shape[1] == 2
    assert quieter(after, before) == pytest.approx(result["attenuation_db"], abs=1)
