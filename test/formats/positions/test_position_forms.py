"""Every form gives the points that were meant, or a refusal."""

import contextlib
import json

import numpy as np
import pytest
import scipy.io
import yaml
from helpers import write_rig
from hypothesis import given, settings
from hypothesis import strategies as st

import sfr_ros
from sfr_ros import SfrError, read_positions

SQUARE = np.array([[0.1, 0, 0], [0, 0.1, 0], [-0.1, 0, 0], [0, -0.1, 0]])
ROWS = "0.1,0,0\n0,0.1,0\n-0.1,0,0\n0,-0.1,0\n"
MILLIMETRES = ROWS.replace("0.1", "100")


@pytest.mark.parametrize(
    "text",
    [
        "# Four 1/4 inch capsules\nx,y,z\n" + ROWS,
        "# Ring of radius 100 mm. Coordinates in m\nx,y,z\n" + ROWS,
        "# at the robot's left foot, 5 cm up\n" + ROWS,
        "# y is left, x is forward, z is upward\n" + ROWS,
        "# units: mm\nx_m,y_m,z_m\n" + ROWS,
        "# positions, milli-meter unit\n" + MILLIMETRES.replace(",", " "),
        "# UMA-16 positions of the microphones (mm)\n" + MILLIMETRES,
        "# x y z in mm\n" + MILLIMETRES,
        MILLIMETRES + "# Units: mm\n",
        "0,1,2\n0.1,0.0,0.0\n0.0,0.1,0.0\n-0.1,0.0,0.0\n0.0,-0.1,0.0\n",
        ",0,1,2\n0,0.1,0,0\n1,0,0.1,0\n2,-0.1,0,0\n3,0,-0.1,0\n",
        "0.1 0 -0.1 0\n0 0.1 0 -0.1\n0 0 0 0\n",
        "name,a,b,c,d\ny_cm,0,10,0,-10\nx_cm,10,0,-10,0\n",
        ",0,1,2,3\nx,0.1,0,-0.1,0\ny,0,0.1,0,-0.1\nz,0,0,0,0\n",
        "azimuth (°),r_mm\n0,100\n90,100\n180,100\n270,100\n",
        json.dumps({"targets": SQUARE.tolist(), "channels": [1, 2, 3], "rate": 8000}),
        json.dumps({"unit": "cm", "x": [10, 0, -10, 0], "y": [0, 10, 0, -10]}),
        json.dumps([{"id": i, "position": p} for i, p in enumerate(SQUARE.tolist())]),
        json.dumps({f"mic{i}": p for i, p in enumerate(SQUARE.tolist())}),
        "# in mm\ncoordinates:\n  - [1e2, 0]\n  - [0, 100]\n  - [-100, 0]\n  - [0, -100]\n",
        '<hark_xml><positions type="microphone" coordinate="cartesian">'
        + "".join(
            f'<position x="{x}" y="{y}" z="0" id="{i}"/>' for i, (x, y, _) in enumerate(SQUARE)
        )
        + "</positions></hark_xml>",
    ],
)
def test_each_form_gives_the_points(text):
    assert read_positions(text) == pytest.approx(SQUARE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# cable lengths in feet\n" + ROWS, "may or may not give the unit"),
        ("# the original positions were in mm\n" + ROWS, "may or may not give the unit"),
        ("# units: px\n" + ROWS, "may or may not give the unit"),
        ("# units: mm\n# positions in cm\n" + ROWS, "several units"),
        ("0,1,2\n5,0,0\n0,5,0\n", "a point or column numbers"),
        ("azimuth,elevation,radius\n0,0,1\n1,0,1\n", r"Add \[deg\] or \[rad\]"),
        ("# r, theta, phi\n" + ROWS, "does not name x and y"),
        ("az_deg,elevation_deg,r\n0,120,1\n", "past a pole"),
        ("# y x z\n" + ROWS, "other separators"),
        ('{"mics": [[0, 0, 0]], "targets": [[1, 0, 0]]}', "several sets"),
        ('{"mics": [[0, 0, 0], [1, null, 0]]}', "None stands where"),
        ("a:\n- &p [0, 0, 0]\n- *p\n", "aliases"),
        ('<a><positions coordinate="polar"><position x="1" y="0"/></positions></a>', "cartesian"),
    ],
)
def test_two_readings_are_refused(text, message):
    with pytest.raises(SfrError, match=message):
        read_positions(text)


def test_mat_files(tmp_path):
    for content in ({"p": SQUARE, "fs": 8000}, {"array": {"pos_mm": 1000 * SQUARE.T}}):
        scipy.io.savemat(tmp_path / "p.mat", content)
        assert read_positions(tmp_path / "p.mat") == pytest.approx(SQUARE)


def test_design_prints_the_size_of_the_array(sfr, tmp_path):
    assert "The microphones span 0.2 x 0.2 x 0 m" in sfr("design", write_rig(tmp_path))[1]


def table(rows, separator):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def polar(points, angle, degrees):
    radius, scale = np.linalg.norm(points, axis=1), 180 / np.pi if degrees else 1
    up = np.arctan2(points[:, 2], np.hypot(*points[:, :2].T))
    second = up if angle == "elevation" else np.pi / 2 - up
    unit = "deg" if degrees else "rad"
    values = np.c_[scale * np.arctan2(points[:, 1], points[:, 0]), scale * second, radius]
    return [[f"azimuth_{unit}", f"{angle}_{unit}", "radius"], *values.tolist()]


def indexed(rows):
    return [[index, *row] for index, row in enumerate(rows)]


FORMS = {
    "plain": lambda p, s: table(p.tolist(), s),
    "header": lambda p, s: table([list("zxy"), *p[:, [2, 0, 1]].tolist()], s),
    "commented header": lambda p, s: "# " + table([list("yxz"), *p[:, [1, 0, 2]].tolist()], s),
    "index": lambda p, s: table(indexed(p.tolist()), s),
    "pandas": lambda p, s: table([range(3), *p.tolist()], s),
    "pandas with index": lambda p, s: table([["", 0, 1, 2], *indexed(p.tolist())], s),
    "named rows": lambda p, s: table(
        [[a, *v] for a, v in zip("xyz", p.T.tolist(), strict=True)], s
    ),
    # Up to three points, bare rows are points by definition.
    "3 x N": lambda p, s: table((p.T if len(p) > 3 else p).tolist(), s),
    "degrees": lambda p, s: table(polar(p, "elevation", True), s),
    "radians": lambda p, s: table(polar(p, "colatitude", False), s),
    "list": lambda p, s: str(p.tolist()) + "\n",
    "yaml": lambda p, s: yaml.safe_dump({"mics": p.tolist()}),
    "records": lambda p, s: yaml.safe_dump([dict(zip("xyz", r, strict=True)) for r in p.tolist()]),
}
STATEMENTS = {"": 1, "Coordinates in m": 1, "units: mm": 1e-3, "All positions are in cm": 1e-2}
COMMENTS = [
    "1/2 inch capsules, 2 ft of cable",
    "Ring of radius 100 mm",
    "spacing 42mm; rev 3, 2024",
    "converted from inches",
    "drawn in mm, then scaled",
    "x forward, y left, z up",
    "z is up, y is left, x is ahead",
    "first microphone at azimuth 0",
    "1, 2, 3",
    "M. Smith's array in the lab",
]


@settings(max_examples=max(settings().max_examples, 1000))
@given(
    st.lists(st.tuples(*[st.integers(-300, 300)] * 3), min_size=1, max_size=6),
    st.sampled_from(sorted(FORMS)),
    st.sampled_from([",", ", ", ";", "\t", " "]),
    st.sampled_from(sorted(STATEMENTS)),
    st.lists(st.sampled_from(COMMENTS), max_size=2),
)
def test_known_points_come_back_or_are_refused(points, form, separator, statement, comments):
    metres = np.array(points) / 1000
    text = FORMS[form](np.round(metres / STATEMENTS[statement], 6), separator)
    text = "".join(f"# {line}\n" for line in [*comments, statement] if line) + text
    # Only a comment gives cause for a refusal.
    with contextlib.suppress(SfrError) if comments else contextlib.nullcontext():
        assert read_positions(text) == pytest.approx(metres, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("".join(f"{k * np.pi / 3:.4f} 1.5708 0.042\n" for k in range(6)), "look like angles"),
        ("0.042 0.31 0.37\n0.042 2.21 1.2\n0.042 5.73 2.77\n", "look like angles"),
        ("1,2,3\n0.05,0,0\n0,0.05,0\n-0.05,0,0\n", "a point or column numbers"),
        ("1.0 0.05 0.0\n2.0 0.0 0.05\n3.0 -0.05 0.0\n", "an index or x"),
        ("# Mått: mm\n5 0 0\n0 5 0\n", "may or may not give the unit"),
    ],
)
def test_a_table_with_two_readings_is_refused(tmp_path, text, message):
    (tmp_path / "t.txt").write_text(text, "utf-8")
    with pytest.raises(sfr_ros.SfrError, match=message):
        sfr_ros.read_positions(tmp_path / "t.txt")


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("# Einheit: mm\n5 0 0\n0 5 0\n", (0, 0.005, 0)),
        ("1.0 0.05 0.0 0.0\n2.0 0.0 0.05 0.0\n3.0 0.0 0.0 0.0\n4.0 0.1 0.1 0.0\n", (0, 0.05, 0)),
        ("0.0 0.5 0.2\n1.0 0.5 0.2\n2.0 0.5 0.2\n", (1, 0.5, 0.2)),
        ("# x forward, y left, z up\n" + "0.0 0.1 0.2 0.3 0.4 0.5\n" * 3, (0.1, 0.1, 0.1)),
        ("0.0 0.1 0.2 0.3\n1.0 0.2 0.2 0.1\n2.0 0.3 0.1 0.1\n", (0.1, 0.2, 0.3)),
        ("0.0 0.0 0.3\n2.0 1.5 0.3\n4.0 0.5 0.3\n", (2, 1.5, 0.3)),
    ],
)
def test_a_table_with_one_reading_is_read(tmp_path, text, second):
    (tmp_path / "t.txt").write_text(text)
    assert sfr_ros.read_positions(tmp_path / "t.txt")[1] == pytest.approx(second)
