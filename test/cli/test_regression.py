"""Replay as a test: ``--fail-above``, ``--compare``, and the manual's own script."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from helpers import RING, ROOT, TARGETS, diffuse, write_audio, write_rig

from sfr_ros.formats.messages.bags import write_clouds
from sfr_ros.formats.messages.clouds import CloudEncoder
from sfr_ros.util.block import Block

AUDIO = diffuse()[0][:16000]
DEAD = AUDIO * (np.arange(8) != 2)
MOVED = TARGETS + (0.01, 0, 0)


@pytest.fixture
def take(tmp_path):
    return write_audio(tmp_path / "take.wav", AUDIO)


@pytest.mark.parametrize(("bound", "status"), [(-10, 0), (-30, 3)])
def test_the_error_is_held_against_the_bound(sfr, tmp_path, take, bound, status):
    assert sfr("evaluate", write_rig(tmp_path), take, "--fail-above", bound)[0] == status


def test_a_dead_microphone_fails_only_with_a_bound(sfr, tmp_path):
    given = "evaluate", write_rig(tmp_path), write_audio(tmp_path / "dead.wav", DEAD)
    status, _, error = sfr(*given, "--fail-above", 10)
    assert status == 3
    assert "channel 2" in error
    assert sfr(*given)[0] == 0


@pytest.mark.parametrize("horizon", [0, 2, -3])
@pytest.mark.parametrize("name", ["earlier.wav", "earlier_bag"])
def test_the_same_rig_agrees_with_its_earlier_output(sfr, tmp_path, take, name, horizon):
    if not name.endswith(".wav"):
        pytest.importorskip("rosbags")
    given = "reconstruct", write_rig(tmp_path, horizon=horizon), take
    assert sfr(*given, "-o", tmp_path / name)[0] == 0
    assert sfr(*given, "--compare", tmp_path / name)[0] == 0


def test_a_moved_target_differs_unless_the_bound_is_wide(sfr, tmp_path, take):
    sfr("reconstruct", write_rig(tmp_path), take, "-o", tmp_path / "earlier.wav")
    given = "reconstruct", write_rig(tmp_path, geometry__targets=MOVED), take
    status, _, error = sfr(
        *given, "--compare", tmp_path / "earlier.wav", "-o", tmp_path / "new.wav"
    )
    assert status == 3
    assert "differs from" in error
    assert (tmp_path / "new.wav").exists()
    assert sfr(*given, "--compare", tmp_path / "earlier.wav", "--within", -10)[0] == 0


@pytest.mark.parametrize("samples", [8000, 24000])
def test_another_length_differs(sfr, tmp_path, take, samples):
    rig, other = write_rig(tmp_path), write_audio(tmp_path / "other.wav", diffuse()[0][:samples])
    sfr("reconstruct", rig, take, "-o", tmp_path / "earlier.wav")
    status, _, error = sfr("reconstruct", rig, other, "--compare", tmp_path / "earlier.wav")
    assert status == 3
    assert f"has {samples} samples" in error


def test_the_earlier_output_is_never_replaced(sfr, tmp_path, take):
    given, earlier = ("reconstruct", write_rig(tmp_path), take), tmp_path / "earlier.wav"
    sfr(*given, "-o", earlier)
    assert sfr(*given, "-o", earlier, "--compare", earlier)[0] == 1


def write_take(path, audio):
    blocks = [Block(audio[n : n + 400], 8000, n, positions=RING) for n in range(0, len(audio), 400)]
    encoder = CloudEncoder()
    write_clouds(
        path, "/mic_frames", ((b.first_sample * 125_000, encoder.encode(b)) for b in blocks)
    )


def test_a_rig_from_tf_takes_its_microphones_from_the_bag(sfr, tmp_path, take):
    pytest.importorskip("rosbags")
    write_take(tmp_path / "bag", AUDIO)
    sfr("reconstruct", write_rig(tmp_path), tmp_path / "bag", "-o", tmp_path / "earlier.wav")
    rig = write_rig(tmp_path, geometry__microphones="", microphone_frames=list("abcdefgh"))
    assert sfr("reconstruct", rig, tmp_path / "bag", "--compare", tmp_path / "earlier.wav")[0] == 0
    assert "Give a bag of mic_frames" in sfr("evaluate", rig, take)[2]


@pytest.mark.parametrize(
    ("audio", "targets", "status"),
    [(AUDIO, TARGETS, 0), (AUDIO, MOVED, 3), (DEAD, TARGETS, 3)],
    ids=["unchanged", "moved", "dead"],
)
def test_the_manuals_regression_test(tmp_path, audio, targets, status):
    pytest.importorskip("rosbags")
    page = (ROOT / "docs" / "how-to" / "bags.md").read_text().partition("## Replay as a test")[2]
    once, in_ci = re.findall(r"```sh\n(.*?)```", page, re.S)[:2]
    command = tmp_path / "sfr"
    command.write_text(f"#!{sys.executable}\nfrom sfr_ros.cli.main import main\nexit(main())\n")
    command.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}

    def run(script, folder, audio, targets):
        folder.mkdir(exist_ok=True)
        write_rig(folder, geometry__targets=targets)
        write_take(folder / "take", audio)
        return subprocess.run(["sh", "-c", script], cwd=folder, env=environment, timeout=60)

    assert run(once, tmp_path / "then", AUDIO, TARGETS).returncode == 0
    (tmp_path / "now").mkdir()
    (tmp_path / "then" / "expected.wav").rename(tmp_path / "now" / "expected.wav")
    assert run(in_ci, tmp_path / "now", audio, targets).returncode == status
