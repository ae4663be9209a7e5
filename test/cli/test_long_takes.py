"""Ten minutes of 9 channels, each command in a process of its own."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import TARGETS, diffuse, write_audio, write_rig

MEASURED = """
import re, sys
from sfr_ros.cli.main import main
assert main(sys.argv[1:]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


@pytest.mark.timeout(250)
@pytest.mark.parametrize("command", [["evaluate"], ["train", "-o", "filter.npz"]], ids=str)
def test_they_fit_in_a_gibibyte(tmp_path, command):
    array, truth = diffuse()
    take = np.c_[array, truth[:, :1]]
    take = (3000 * take / take.std()).astype("i2")
    write_audio(tmp_path / "take.wav", np.resize(take, (600 * 8000, 9)), subtype="PCM_16")
    channels = {"channels": list(range(8)), "reference_channels": [8]}
    write_rig(tmp_path, geometry__targets=TARGETS[:1], **channels)
    arguments = [*command, "rig.yaml", "take.wav", "--seconds", "600"]
    output = subprocess.check_output(
        [sys.executable, "-c", MEASURED, *arguments], cwd=tmp_path, timeout=240
    )
    assert int(output.split()[-1]) < 2**20
