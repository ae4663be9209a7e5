import os

import pytest
from helpers import read_audio, write_rig


@pytest.fixture
def reconstruct(sfr, tmp_path):
    def run(*inputs, **settings):
        rig = write_rig(tmp_path, **settings)
        status, _, run.warnings = sfr("reconstruct", rig, *inputs, "-o", tmp_path / "out.wav")
        assert status == 0, run.warnings
        return read_audio(tmp_path / "out.wav")

    return run


@pytest.fixture
def refusal(sfr, tmp_path):
    def run(*inputs, output="out.wav", **settings):
        rig = write_rig(tmp_path, **settings)
        before = sorted(os.listdir(tmp_path))
        status, _, message = sfr("reconstruct", rig, *inputs, "-o", tmp_path / output)
        assert (status, message.count("\n"), sorted(os.listdir(tmp_path))) == (1, 1, before)
        return message

    return run
