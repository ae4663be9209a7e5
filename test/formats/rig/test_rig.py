import contextlib

import pytest
from helpers import ROOT, write_rig
from hypothesis import given
from hypothesis import strategies as st

from sfr_ros import SfrError
from sfr_ros.formats.rig.parameter_file import read_sections
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.formats.rig.sections import check_sections

CLEAN = """/**:
  ros__parameters:
    geometry:
      microphones: mics.csv  # café
      targets: [0.0, 0.0, 0.0, 0.03, 0.0, 0.0]
    window: 12
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "mics.csv").write_text("x,y\n0.1,0\n-0.1,0\n")

    def load(text, encoding="utf-8"):
        (tmp_path / "rig.yaml").write_bytes(text.encode(encoding))
        return read_rig(tmp_path / "rig.yaml").problem()

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("12", '"1.2e1"'),
        CLEAN.replace("/**", "selection"),
        CLEAN.replace("[0.0, 0.0, 0.0, 0.03, 0.0, 0.0]", '"[[0, 0, 0], [0.03, 0, 0]]"'),
        CLEAN + "controller:\n  ros__parameters:\n    step: 3\n    window: 99\n",
    ],
)
def test_spellings_give_the_same_rig_with_paths_relative_to_it(load, text, encoding):
    problem = load(text, encoding)
    assert (problem.window, problem.microphones[1, 0], problem.targets[1, 0]) == (12, -0.1, 0.03)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("window", "windw", "Did you mean 'window'"),
        ("targets", "target", "Did you mean 'geometry.targets'"),
        ("  targets", "targets", "Did you mean 'geometry.targets'"),
        ("/**", "my_node", "top key 'my_node' matches no node"),
        ("/**", "selecton", "Did you mean 'selection'"),
        ("ros__", "ros_", "two underscores"),
        ("[0.0, 0.0, 0.0, 0.03, 0.0, 0.0]", "[0, 0.05, 0]", r"Write targets: \[0.0, 0.05, 0.0\]"),
        ("[0.0, 0.0, 0.0, 0.03, 0.0, 0.0]", "[[0.0, 0.0, 0.0]]", "nested list"),
        ("[0.0, 0.0, 0.0, 0.03, 0.0, 0.0]", "[0.0, 0.0]", "not 2 numbers"),
        ("mics.csv", "circle(8, 100)", "millimetres"),
        ("mics.csv", "gone.csv", "Cannot read .*gone.csv"),
        ("    window", "\twindow", "Line 6 is not valid YAML"),
        ("12", "12\n    window: 13", "set twice"),
        ("12", "&a 12\n    budget: *a", "aliases"),
        ("12", "!!python/name:os.getpid ''", "whole number"),
        ("12", "12,5", "whole number"),
        (CLEAN, "window: 12", "Start the file with"),
    ],
)
def test_mistakes_are_named(load, old, new, message):
    with pytest.raises(SfrError, match=message):
        load(CLEAN.replace(old, new))


def test_a_legacy_code_page_is_named(load):
    with pytest.raises(SfrError, match="Save it as UTF-8"):
        load(CLEAN, "cp1252")


def test_a_top_key_that_misses_the_namespace_is_refused(tmp_path):
    (tmp_path / "rig.yaml").write_text(CLEAN.replace("/**", "selection"))
    sections = read_sections(tmp_path / "rig.yaml")
    check_sections(sections, "rig.yaml", "/selection")
    with pytest.raises(SfrError, match=r"Write '/\*\*/selection'"):
        check_sections(sections, "rig.yaml", "/robot/selection")


def test_an_odas_geometry_brings_its_channel_map(tmp_path):
    (tmp_path / "a.cfg").write_text(
        "map: (3, 2);\nmics = ({mu = (0, 0, 0);}, {mu = (0.1, 0, 0);});"
    )
    assert read_rig(write_rig(tmp_path, geometry__microphones="a.cfg")).channel_map == (2, 1)


@pytest.mark.parametrize(
    "path",
    [ROOT / "config" / "ring.yaml", ROOT / "config" / "fan.yaml"],
    ids=lambda path: path.name,
)
def test_shipped_rigs_are_the_papers_ring_and_disc(path):
    problem = read_rig(path).problem()
    assert (len(problem.microphones), len(problem.targets)) == (8, 81)


@given(
    st.integers(0, len(CLEAN)), st.integers(0, 8), st.text(":-[]{},&*!?'\"\n\t #01.e", max_size=5)
)
def test_any_edit_gives_a_rig_or_a_message(load, start, length, text):
    with contextlib.suppress(SfrError):
        assert load(CLEAN[:start] + text + CLEAN[start + length :]).window >= 1
