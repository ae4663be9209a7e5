import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from helpers import DATA, needs_data, noise

from sfr_ros import SfrError
from sfr_ros.formats.positions.shapes import grid, line, sphere
from sfr_ros.paper import methods
from sfr_ros.paper.baselines import windowed
from sfr_ros.paper.datasets import read_responses
from sfr_ros.paper.runs import diffuse_runs


def write_line(path):
    scipy.io.savemat(path, {"out": {"image": noise(200, 1) + 0.1 * noise(200, 12, 1), "fs": 11250}})
    return path


def test_centred_fd_krr_equals_a_sliding_dft_that_keeps_the_band():
    run = next(diffuse_runs(1, 0))
    # With a target on a microphone and no noise, the kernel estimator passes each bin on.
    run = run._replace(targets=run.microphones[:1])
    spectrum = np.fft.rfft(run.clean[491:510, 0])
    spectrum[[0, *range(3, 10)]] = 0
    found = windowed(run, run.clean, 10, causal=False)[500, 0]
    assert found == pytest.approx(np.fft.irfft(spectrum, 19)[9], abs=0.05 * run.clean.std())


@pytest.mark.timeout(300)
def test_the_command_writes_every_figure_and_meets_the_reference_values(tmp_path):
    for module in ("rir_generator", "matplotlib"):
        pytest.importorskip(module)
    out = tmp_path / "out"
    arguments = ["paper", "--quick", "--out", out, "--data", write_line(tmp_path / "mine.mat")]
    subprocess.run(["nice", sys.executable, "-m", "sfr_ros", *arguments], check=True, timeout=280)
    page, figures = (out / "index.html").read_text(), sorted(out.glob("*.png"))
    assert len(figures) == 13
    assert all(path.name in page and path.with_suffix(".csv").exists() for path in figures)
    assert page.count("(measured: mine)</h2>") == 7
    rows = csv.reader((out / "window_diffuse.csv").read_text().splitlines()[1:])
    found = {(name, int(window)): float(mean) for name, window, mean, _, _ in rows}
    expected = {
        (methods.SPATIAL, 10): -14.7,
        (methods.PROPOSED, 5): -16.9,
        (methods.PROPOSED, 10): -17.2,
        (methods.PROPOSED, 50): -17.4,
        (methods.FULL, 10): -17.6,
        (methods.CAUSAL, 10): -2.7,
        (methods.TRUNCATED, 10): -6.0,
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=1)


def test_a_seed_fixes_the_runs():
    a, b, c = (next(diffuse_runs(1, seed)).heard() for seed in (3, 3, 4))
    assert np.array_equal(a, b)
    assert not np.allclose(a, c)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_dtu_layout_in_both_orientations(tmp_path, turn):
    h5py = pytest.importorskip("h5py")
    arrays = {"sph1": sphere(12, 0.5), "lin1": line(5, (-1, 0, 0), (1, 0, 0))}
    with h5py.File(tmp_path / "rir_019_spk1.h5", "w") as file:
        for name, points in arrays.items():
            file[f"dataset_{name}/position"] = turn(points)
            file[f"dataset_{name}/impulse_response"] = turn(noise(300, len(points)).T)
    data = read_responses(tmp_path)
    assert np.array_equal(data.targets, arrays["lin1"])
    assert np.array_equal(data.responses, np.hstack([noise(300, 12), noise(300, 5)]))


def test_meshrir_layout_keeps_each_response_with_its_point(tmp_path):
    points = grid(7, 7, 0.05).reshape(7, 7, 3)
    points[1::2] = points[1::2, ::-1]
    np.save(tmp_path / "pos_mic.npy", points.reshape(-1, 3))
    (tmp_path / "data.json").write_text(json.dumps({"samplerate": 48000}))
    for index, point in enumerate(points.reshape(-1, 3)):
        np.save(tmp_path / f"ir_{index}.npy", [np.r_[point, 1], np.zeros(4)])
    data = read_responses(tmp_path)
    assert len(data.targets) == 7
    assert np.array_equal(data.responses[:3].T, np.vstack([data.candidates, data.targets]))


def test_data_of_another_layout_is_explained(tmp_path):
    scipy.io.savemat(tmp_path / "other.mat", {"x": 1})
    with pytest.raises(SfrError, match="does not have the layout"):
        read_responses(tmp_path / "other.mat")


@needs_data
def test_the_measured_line_loads():
    data = read_responses(DATA / "line_room")
    assert (data.responses.shape, data.sample_rate, data.microphones) == ((3623, 100), 11250, 16)
