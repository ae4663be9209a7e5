import json

import numpy as np
import pytest
from bodies import EARS, HEADREST
from helpers import ROOT

from sfr_ros.cli.plots.layout import _CHARACTER, place_labels
from sfr_ros.formats.rig.rig import read_rig

RIG = """
/**:
  ros__parameters:
    geometry:
      targets: ears.csv
      body: head
    frame_id: "010"
    upstream_channels: [8, 9]
    paths: paths.npz
    simulation: {field: room, level: 1.0e-05}
/**/selection:
  ros__parameters:
    window: 6
other_node:
  ros__parameters:
    speed: fast
"""
AMONG = "--among", "sphere(60, radius=0.13)"


@pytest.fixture
def rig(tmp_path):
    np.savetxt(tmp_path / "ears.csv", EARS, delimiter=",")
    (tmp_path / "rig.yaml").write_text(RIG)
    return tmp_path / "rig.yaml"


def test_the_new_rig_works_as_it_is_and_keeps_the_other_settings(sfr, rig, tmp_path):
    (tmp_path / "out").mkdir()
    new, picture = tmp_path / "out" / "new.yaml", tmp_path / "layout.png"
    speakers = "--loudspeakers", 2, "--loudspeakers-among", "sphere(40, radius=0.2)"
    status, out, err = sfr(
        "place", rig, "--microphones", 4, *AMONG, *speakers, "-o", new, "--plot", picture, "--json"
    )
    assert (status, "upstream_channels does not fit" in err) == (0, True)
    report, old, placed = json.loads(out), read_rig(rig), read_rig(new)
    assert placed.microphones == pytest.approx(np.array(report["microphones"]))
    assert np.linalg.norm(placed.loudspeakers, axis=1) == pytest.approx([0.2, 0.2], abs=1e-5)
    changed = {name for name in old.values if old.values[name] != placed.values[name]}
    assert changed == {"geometry.microphones", "geometry.loudspeakers", "upstream_channels"}
    assert (placed.upstream_channels, "fast" in new.read_text()) == ((4, 5), True)
    assert picture.read_bytes().startswith(b"\x89PNG")
    curve = report["variance_db_by_count"]
    assert (len(curve), curve[3], (np.diff(curve) < 0).all()) == (8, report["variance_db"], True)

    status, out, err = sfr("design", new, "--plot", tmp_path / "design.png")
    assert (status, "does not exist yet" in err) == (0, True)
    assert (
        "Mean error" in sfr("place", new, "--microphones", 5, *AMONG, "-o", tmp_path / "5.yaml")[1]
    )


def test_paths_that_were_measured_on_another_layout_are_not_used(sfr, rig, tmp_path):
    (tmp_path / "paths.npz").touch()
    assert (
        "paths does not fit"
        in sfr("place", rig, "--microphones", 8, *AMONG, "-o", tmp_path / "new.yaml")[2]
    )
    placed = read_rig(tmp_path / "new.yaml")
    assert (placed.paths, placed.upstream_channels) == (str(tmp_path / "new_paths.npz"), (8, 9))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--microphones", 61, *AMONG), "only 60 of the 60"),
        (("--microphones", 100, *AMONG), "from 1 to 64"),
        (("--microphones", 4, "--among", "sphere(20, 0.01)"), "inside the body"),
        (("--microphones", 4, "--among", "missing.csv"), "Cannot read"),
        (("--microphones", 4), "Give both"),
        (("--loudspeakers", 2, "--loudspeakers-among", "sphere(9, 0.2)"), "microphones is not set"),
        ((), "nothing to place"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(sfr, rig, tmp_path, arguments, words):
    status, _, err = sfr("place", rig, *arguments, "-o", tmp_path / "new.yaml")
    assert (status, words in err, (tmp_path / "new.yaml").exists()) == (1, True, False), err


def test_the_rig_is_never_written_over(sfr, rig):
    assert (sfr("place", rig, "--microphones", 4, *AMONG, "-o", rig)[0], rig.read_text()) == (
        1,
        RIG,
    )


@pytest.mark.parametrize("name", ["seat", "robot"])
def test_each_example_lies_on_its_places(name):
    places = np.loadtxt(
        ROOT / "config" / f"{name}_microphone_places.csv", delimiter=",", skiprows=2
    )
    microphones = read_rig(ROOT / "config" / f"{name}.yaml").microphones
    assert np.linalg.norm(microphones[:, None] - places, axis=2).min(axis=1).max() < 1e-5


def test_labels_keep_apart():
    points = np.vstack([HEADREST[:, :2], HEADREST[:4, :2] + 0.012]) / 0.5
    labels = place_labels(points, list(map(str, range(12))))
    assert "0, 1" in [text for text, _, _ in labels]
    for index, (text, _, middle) in enumerate(labels):
        for other, _, there in labels[:index]:
            assert (
                np.abs(middle - there) >= _CHARACTER * ((len(text) + len(other)) / 2, 1) - 1e-9
            ).any()
