"""``sfr evaluate`` on a run in which the loudspeakers played."""

import json

import numpy as np
import pytest
from helpers import ROOT, write_audio
from recorded_runs import record_run

from sfr_ros.anc.attenuation import attenuation
from sfr_ros.cli.main import main
from sfr_ros.cli.simulate import rehearse
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.formats.rig.writing import rewrite_rig


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    """The headrest's rig file with its paths, and a controller."""
    folder = tmp_path_factory.mktemp("run")
    path = folder / "rig.yaml"
    changes = {"paths": "paths.npz", "control.window": 256}
    rewrite_rig(ROOT / "config" / "broadband.yaml", path, changes, "")
    assert main(["paths", str(path), "--seconds", "3", "-o", str(folder / "paths.npz")]) == 0
    return path, rehearse(read_rig(path), 1).controller


def true_figures(before, after):
    return attenuation(before[-20000:], after[-20000:], 8000, (70, 1000))


def test_a_bag_gives_an_estimate_near_the_truth_and_a_picture(designed, sfr, tmp_path):
    rig, controller = designed
    other_noise = read_rig(rig).changed({"simulation.seed": 7})
    frames, before, after = record_run(tmp_path / "bag", other_noise, controller, 2, 3)
    true = true_figures(before, after)
    status, out, _ = sfr("evaluate", rig, tmp_path / "bag", "--json", "--plot", tmp_path / "a.png")
    report = json.loads(out)
    assert (status, report["attenuation_source"]) == (0, ["estimated"] * 2)
    assert 2 < report["played_seconds"][0] < 3
    assert np.abs(report["attenuation_db"] - true.db).max() < 2
    assert np.abs(report["attenuation_dba"] - true.dba).max() < 2
    assert (tmp_path / "a.png").stat().st_size > 10_000
    assert "for under 1 s" in sfr("evaluate", rig, tmp_path / "bag", "--seconds", 3)[2]

    # The same as a recording, with error microphones at the targets.
    wired = {"channels": list(range(8)), "loudspeaker_channels": [8, 9], "upstream_channels": [10]}
    rewrite_rig(rig, tmp_path / "rig.yaml", wired | {"reference_channels": [11, 12]}, "")
    take = write_audio(tmp_path / "run.wav", np.c_[frames, after])
    report = json.loads(sfr("evaluate", tmp_path / "rig.yaml", take, "--json")[1])
    assert report["attenuation_source"] == ["measured"] * 2
    assert np.abs(report["attenuation_db"] - true.db).max() < 1
    assert (
        "dB(A) over all sound up to 4000 Hz, measured by"
        in sfr("evaluate", tmp_path / "rig.yaml", take)[1]
    )


def test_the_poses_in_a_bag_keep_a_moved_head_from_a_still_ones_figure(designed, sfr, tmp_path):
    rig, controller = designed
    ears = read_rig(rig).targets + (0.05, 0, 0.02)
    np.savetxt(tmp_path / "head.csv", [[time, *ears.ravel()] for time in (0, 1)])
    moved = read_rig(rig).changed({"simulation.head": str(tmp_path / "head.csv")})
    _, before, after = record_run(tmp_path / "bag", moved, controller, 0, 3)
    true = true_figures(before, after)
    report = json.loads(sfr("evaluate", rig, tmp_path / "bag", "--json")[1])
    assert report["followed_poses"]
    assert true.db.mean() < controller.expected_attenuation_db.mean() - 5
    assert abs(np.mean(report["attenuation_db"] - true.db)) < 2
