import subprocess

import numpy as np
import pytest
from exported import compile_c, run_fconvolver, run_header
from helpers import DISC, RING, TARGETS, nmse, noise, read_audio, write_rig

import sfr_ros

AUDIO = noise(3000) / 10


@pytest.mark.parametrize(
    ("targets", "settings", "most"),
    [
        (TARGETS, {"window": 300}, 7200),
        (TARGETS, {"budget": 20}, 60),
        (DISC, {}, 4000),
        (TARGETS[:1], {"budget": 1}, 1),
    ],
)
def test_the_header_matches_the_stream_and_keeps_the_savings(
    sfr, tmp_path, targets, settings, most
):
    rig = write_rig(tmp_path, geometry__targets=targets, **settings)
    assert sfr("export", rig, "--format", "c", "-o", tmp_path / "out")[0] == 0
    expected = sfr_ros.design(RING, targets, **settings).stream().process(AUDIO)
    assert nmse(run_header(tmp_path / "out", AUDIO)[0], expected) < -80
    text = (tmp_path / "out" / "sfr_filter.h").read_text()
    assert int(text.partition("A step takes ")[2].split()[0]) <= most
    assert all(word in text for word in ("8000 Hz", "pascals", "n + 0", "input 7: microphone"))


def test_two_headers_link_together_with_no_library_and_names_stay_text(sfr, tmp_path):
    path = tmp_path / 'a *??\n#error "é" \\'
    sfr_ros.design(RING, TARGETS).save(path)
    for name in ("left", "right"):
        assert sfr("export", path, "--format", "c", "--name", name, "-o", tmp_path)[0] == 0
    (tmp_path / "both.c").write_text(
        '#include "left_filter.h"\n#include "right_filter.h"\n'
        "void both(left_state *a, right_state *b, float in[LEFT_INPUTS], float out[RIGHT_TARGETS])"
        "{ left_reset(a); left_step(a, in, out); right_step(b, in, out); }\n"
    )
    compile_c(tmp_path, "-ffreestanding", "-fno-stack-protector", "-c", "both.c")
    assert subprocess.check_output(["nm", "-u", tmp_path / "both.o"], timeout=10) == b""
    assert "--name is" in sfr("export", path, "--format", "c", "--name", "a;b", "-o", tmp_path)[2]


@pytest.mark.parametrize("settings", [{"window": 300}, {"budget": 5}])
def test_fconvolver_runs_the_configuration(sfr, tmp_path, settings):
    folder = tmp_path / "a folder"
    assert (
        sfr("export", write_rig(tmp_path, **settings), "--format", "jconvolver", "-o", folder)[0]
        == 0
    )
    expected = sfr_ros.design(RING, TARGETS, **settings).stream().process(AUDIO)
    assert nmse(run_fconvolver(folder, AUDIO), expected) < -80


def test_too_many_ports_are_refused_before_anything_is_written(sfr, tmp_path):
    rig = write_rig(tmp_path, geometry__targets=DISC)
    assert (
        "the limit is 64" in sfr("export", rig, "--format", "jconvolver", "-o", tmp_path / "o")[2]
    )
    assert not (tmp_path / "o").exists()


def test_a_fractional_rate_is_exported_with_a_word_on_the_header(sfr, tmp_path):
    rig = write_rig(tmp_path, sample_rate=7812.5)
    status, _, said = sfr("export", rig, "--format", "jconvolver", "-o", tmp_path / "out")
    assert (status, "cannot hold the rate 7812.5 Hz" in said) == (0, True)
    taps = sfr_ros.design(RING, TARGETS, 7812.5).taps[:, 1]
    assert nmse(read_audio(tmp_path / "out" / "sfr_target_1.wav"), taps) < -100


def test_gains_are_folded_in_only_on_request(sfr, tmp_path):
    gains = np.linspace(-1, 2, 8)
    rig = write_rig(tmp_path, gains=gains, sensitivity=3.0)
    expected = sfr_ros.design(RING, TARGETS).stream().process(3 * gains * AUDIO)
    assert "--fold-gains" in sfr("export", rig, "--format", "c", "-o", tmp_path / "plain")[1]
    assert nmse(run_header(tmp_path / "plain", 3 * gains * AUDIO)[0], expected) < -80
    assert sfr("export", rig, "--format", "c", "-o", tmp_path / "raw", "--fold-gains")[0] == 0
    assert nmse(run_header(tmp_path / "raw", AUDIO)[0], expected) < -80
