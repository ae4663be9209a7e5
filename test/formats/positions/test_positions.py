import contextlib

import numpy as np
import pytest
from helpers import DATA, needs_data
from hypothesis import given
from hypothesis import strategies as st

from sfr_ros import SfrError, read_positions
from sfr_ros.formats.positions.reading import read_geometry

POINTS = [[0.1, -0.025, 0.0], [0.0, 0.05, 0.0], [-0.1, 0.0, 0.0]]
CLEAN = "x,y,z\n0.1,-0.025,0\n0,0.05,0\n-0.1,0,0\n"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN[6:],
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace(",", "   ").replace("-", "−"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Array of the café, 2024\n\n" + CLEAN.replace("\n", "\n,,\n"),
        "# x y z\n" + CLEAN[6:].replace(",", " "),
        'X,Y\n"0,1","-0,025"\n0,"0,05"\n"-0,1",0',
        "z,name,y,x\n0,a,-0.025,0.1\n0,b,0.05,0\n0,c,0,-0.1",
        "1,0.1,-0.025,0\n2,0,0.05,0\n3,-0.1,0,0",
        ",x,y\n0,0.1,-0.025\n1,0,0.05\n2,-0.1,0",
        "mic1 0.1 -0.025 0\nmic2 0 0.05 0\nmic3 -0.1 0 0",
        "id;x_mm;y_mm\n0;100;-25\n1;0;50\n2;-100;0",
        "x [cm] y [cm]\n10 -2.5\n0 5\n-10 0",
        "x,y\nmm,mm\n100,-25\n0,50\n-100,0",
        "Positions in mm\n100,-25\n0,50\n-100,0",
        str(POINTS),
        str(np.ravel(POINTS).tolist()),
        "[(0.1, -0.025), (0, 5e-2), (-0.1, 0)]",
        '<A><pos x="0.1" y="-0.025"/><pos x="0" y=".05" z="0"/><pos x="-.1" y="0"/></A>',
    ],
)
def test_each_spelling_gives_the_clean_result(tmp_path, text):
    assert read_positions(text) == pytest.approx(np.array(POINTS))
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"):
        with contextlib.suppress(UnicodeEncodeError):
            (tmp_path / "p.txt").write_bytes(text.encode(encoding))
        assert read_positions(tmp_path / "p.txt") == pytest.approx(np.array(POINTS))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0.1,0\n2,0,0.05\n3,-0.1,0", "index or x"),
        ("0,1,0,2,0,3\n0,4,0,5,0,6", "decimal commas"),
        ("x,y,z\n0,1,0,2,0,3\n", "decimal commas"),
        ("x;y\n1.000,5;2\n3;4,5", "line 2"),
        ("x,y,z\n0.1,0,0\n0.2,O.1,0", "Line 3 has 'O.1'"),
        ("0.1,o,o\n0.2,0.1,0\n0.3,0,0", "Line 1"),
        ("x,y,z\n0.1,0,0\n0.2,nan,0", "Line 3"),
        ("x,y,z\n#DIV/0!,0,0\n0.2,0.1,0", "Line 2"),
        ("x_mm;y_mm\n1,200;300\n0;50", "thousands"),
        ("r,theta,z\n0.1,45,0\n0.1,90,0", "does not name x and y"),
        ("x,y,height\n0.1,0,1\n0,0,1", "Rename it to z"),
        ("x (px),y (px)\n1,2\n3,4", "unit"),
        ("id,x,y\na,1,2\nb,3,4\nTotal,4,6", "summary"),
        ("[[0, 0, 0], [1, 2]]", r"Write \[\[x"),
        ("circel(8, 0.1)", "Did you mean 'circle'"),
        ("circle(8)", r"Write circle\(count, radius"),
        ("circle(8, radius=-1)", "radius must be"),
        ("missing.csv", "Cannot read missing.csv"),
    ],
)
def test_ambiguity_and_mistakes_are_named(text, message):
    with pytest.raises(SfrError, match=message):
        read_positions(text)


def test_text_is_never_evaluated_and_entities_never_expanded(tmp_path):
    mark = tmp_path / "evaluated"
    with pytest.raises(SfrError, match="plain numbers"):
        read_positions(f"circle(8, radius=open('{mark}', 'w'))")
    assert not mark.exists()
    with pytest.raises(SfrError, match="entities are not expanded"):
        read_positions('<!DOCTYPE a [<!ENTITY e "1">]><a><pos x="&e;" y="0" z="0"/></a>')


def test_shapes():
    assert read_positions("circle(4, radius=2, centre=(0, 0, 1))")[1] == pytest.approx([0, 2, 1])
    assert read_positions("line(3, (0, 0, 0), (1, 0, 2))")[1] == pytest.approx([0.5, 0, 1])
    assert read_positions("grid(3, 2, spacing=0.1)")[1] == pytest.approx([0, -0.05, 0])
    assert len(read_positions("disc(radius=0.05, spacing=0.01)")) == 81
    assert np.linalg.norm(read_positions("sphere(9, 0.5)"), axis=1) == pytest.approx(0.5)


def test_npy_in_either_orientation(tmp_path):
    points = np.arange(15.0).reshape(5, 3)
    for array in (points, points.T):
        np.save(tmp_path / "p.npy", array)
        assert np.array_equal(read_positions(tmp_path / "p.npy"), points)


@needs_data
@pytest.mark.parametrize(
    ("name", "count", "second", "channels"),
    [
        ("array_56.xml", 56, (-0.066774, 0.236764, 0), ()),
        ("minidsp_uma-16.xml", 16, (0.063, -0.063, 0), ()),
        ("array_xy.csv", 96, (0.0418449, 0.0092594, 0), ()),
        ("matrix_creator.cfg", 8, (-0.020091, -0.048504, 0), tuple(range(8))),
        ("respeaker_usb_4_mic_array.cfg", 4, (0, -0.032, 0), (1, 2, 3, 4)),
    ],
)
def test_real_geometry_files(name, count, second, channels):
    found = read_geometry(DATA / "geometry" / name)
    assert (len(found.positions), found.channels) == (count, channels)
    assert found.positions[1] == pytest.approx(second)


coordinate = st.integers(-99999, 99999).map(lambda n: n / 10000)


@given(
    st.lists(st.tuples(coordinate, coordinate, coordinate), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (", ", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")]),
    st.booleans(),
)
def test_any_table_round_trips(points, dialect, header):
    rows = [list("xyz")] * header + [
        [f"{v:.4f}".replace(".", dialect[1]) for v in p] for p in points
    ]
    text = "".join(dialect[0].join(row) + "\n" for row in rows)
    assert read_positions(text).tolist() == [list(point) for point in points]


PIECES = [
    "\n",
    ",",
    ";",
    " ",
    "\t",
    '"',
    "#",
    "x",
    "y",
    "z",
    "_mm",
    "0",
    "1",
    "-2.5",
    "e9",
    "²",
    "\0",
]
PIECES += ["[", "]", "(", ")", "circle(", "=", "<pos ", "/>", "mics = (", "{mu = (", "}", "map:("]


@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_text_gives_positions_or_a_message(text):
    with contextlib.suppress(SfrError):
        positions = read_positions(text + "\n")
        assert positions.shape[1] == 3
        assert np.isfinite(positions).all()
