"""A unit or a rate comes only from a column's name, or from a statement that says just that."""

import json

import numpy as np
import pytest
import scipy.io
from bodies import EARS
from helpers import noise, write_rig

from sfr_ros import SfrError, read_positions
from sfr_ros.formats.positions.head_movement import read_head_movement
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.formats.samples.reading import open_samples
from sfr_ros.formats.stored.gains_file import read_gains
from sfr_ros.sources.recorded.recordings import open_recording

SQUARE = np.array([[0.1, 0, 0], [0, 0.1, 0], [-0.1, 0, 0], [0, -0.1, 0]])
TAKE, TIMES = (0.1 * noise(400, 4)).round(6), np.arange(400) / 8000
SECONDS = np.arange(5) / 10
POSES = (EARS + SECONDS[:, None, None] * (0.1, 0.02, 0)).reshape(5, 6)
SIDES = "left_x,left_y,left_z,right_x,right_y,right_z"


@pytest.fixture
def table(tmp_path):
    def write(heading, rows=(), separator=",", encoding="utf-8"):
        lines = [",".join(f"{value:.9g}" for value in row) for row in rows]
        text = "\n".join([heading, *lines]).replace(",", separator)
        text = text.replace(".", ",") if separator == ";" else text
        (tmp_path / "table.csv").write_text(text, encoding)
        return tmp_path / "table.csv"

    return write


def samples(path, rate=0):
    file = open_samples([path], rate)
    return np.vstack([block.audio for block in file.blocks()]), file.sample_rate


@pytest.mark.parametrize("heading", ["# foot microphones", "# array, left feet", "# mic in"])
def test_a_word_in_a_comment_is_no_unit(table, heading):
    assert read_positions(table(heading, SQUARE)) == pytest.approx(SQUARE)


@pytest.mark.parametrize(("key", "metres"), [("mic_in", 1), ("left_feet", 1), ("mics_cm", 0.01)])
def test_a_key_gives_a_unit_only_where_it_can_mean_nothing_else(key, metres):
    assert read_positions(json.dumps({key: SQUARE.tolist()})) == pytest.approx(metres * SQUARE)


def test_a_broken_second_set_of_points_is_refused_as_a_second_set():
    document = {"mics": SQUARE.tolist(), "look": {"positions": [[0.0, [0.8, None, None]]]}}
    with pytest.raises(SfrError, match=r"several sets of points: \['mics', 'look'\]"):
        read_positions(json.dumps(document))


@pytest.mark.parametrize(
    ("heading", "rows"),
    [("x (µm),y (µm),z (µm)", 1e6 * SQUARE), ("azimuth (°),r", [[90 * n, 0.1] for n in range(4)])],
)
def test_the_units_of_excels_code_page_are_read(table, heading, rows):
    assert read_positions(table(heading, rows, ";", "cp1252")) == pytest.approx(SQUARE)


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("# excitation frequency = 4000 Hz", TAKE),
        ("# frame rate: 4000", TAKE),
        ("a,b,c,d,time", np.c_[TAKE, TIMES]),
        ("a,b,Time [ms],c,d", np.c_[TAKE[:, :2], 1e3 * TIMES, TAKE[:, 2:]]),
        ("a (mPa),b (mPa),c (mPa),d (mPa)", np.c_[1e3 * TAKE]),
        ("t,a,b,c,d\ns,mPa,mPa,Pa,kPa", np.c_[TIMES, TAKE * (1e3, 1e3, 1, 1e-3)]),
        ("# units: mPa", 1e3 * TAKE),
        ("secondary_1,Time(Mic 1),seconds_2,PA", TAKE),
    ],
)
@pytest.mark.parametrize("separator", [",", ";"])
def test_samples_go_by_their_names(table, heading, rows, separator):
    audio, rate = samples(table(heading, rows, separator), 8000)
    assert (audio, rate) == (pytest.approx(TAKE, abs=1e-6), 8000)


@pytest.mark.parametrize(
    ("heading", "rows", "cause"),
    [
        ("# fs = 16000", TAKE, "16000 Hz, but source.rate is 8000"),
        ("time,a,b,c,d", np.c_[2 * TIMES, TAKE], "4000 Hz, but source.rate is 8000"),
        ("# resampled from a sample rate of 48000", TAKE, "may or may not give the rate"),
        ("# a take", np.c_[TAKE, TIMES], "only rises"),
        ("time (min),a,b,c,d", np.c_[TIMES / 60, TAKE], "is unknown"),
        ("mic1,mic10,mic2,mic3", TAKE, "not in the order of their numbers"),
        ("a (mPa),b (mPa),c (mPa),d (mPa),e (mPa)", TAKE, "names 5 columns"),
        ("a (dB),b (dB),c (dB),d (dB)", TAKE, "is a level"),
    ],
)
def test_samples_that_contradict_the_rig_or_have_two_readings(table, heading, rows, cause):
    with pytest.raises(SfrError, match=cause):
        samples(table(heading, rows), 8000)


def test_pascals_are_not_converted_twice(table, tmp_path):
    rig = read_rig(write_rig(tmp_path, sensitivity=20.0, source__rate=8000.0))
    with pytest.raises(SfrError, match="is in pascals"):
        open_recording([str(table("a [Pa],b [Pa],c [Pa],d [Pa]", TAKE))], rig)


def test_a_variable_called_freq_is_no_rate(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"data": TAKE, "freq": 4000.0})
    assert samples(tmp_path / "a.mat", 8000)[1] == 8000


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("", np.c_[SECONDS, POSES]),
        (f"time_ms,{SIDES}", np.c_[1e3 * SECONDS, POSES]),
        ("t,rx,ry,rz,lx,ly,lz", np.c_[SECONDS, POSES[:, [3, 4, 5, 0, 1, 2]]]),
        ("x1,x2,y1,y2,z1,z2,time", np.c_[POSES[:, [0, 3, 1, 4, 2, 5]], SECONDS]),
        ("time,x,y,z,x,y,z", np.c_[SECONDS, POSES]),
        (f"frame,time,{SIDES}\n,s,mm,mm,mm,mm,mm,mm", np.c_[range(5), SECONDS, 1e3 * POSES]),
        (f"A title\n\n# units: cm\nTime (s),{SIDES}", np.c_[SECONDS, 100 * POSES]),
    ],
)
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_head_movement_goes_by_its_header(table, heading, rows, separator):
    found = read_head_movement(table(heading, rows, separator), EARS)
    assert found.seconds == pytest.approx(SECONDS)
    assert found.targets.reshape(5, 6) == pytest.approx(POSES)


@pytest.mark.parametrize(
    ("heading", "rows", "cause"),
    [
        ("time,x,y,z,roll,pitch,yaw", POSES, "no coordinates: roll, pitch, yaw"),
        ("time,x,y,z,rx,ry,rz", POSES, "each target once"),
        ("time,x,x,y,y,z,z", POSES, "each target once"),
        (f"frame,{SIDES}", POSES, "must name one time"),
        ("", POSES[:, [3, 4, 5, 0, 1, 2]], "in that order"),
        ("", 0 * POSES, "do not lie as geometry.targets do"),
    ],
)
def test_other_columns_of_movement_are_refused_by_name(table, heading, rows, cause):
    with pytest.raises(SfrError, match=cause):
        read_head_movement(table(heading, np.c_[SECONDS, rows]), EARS)


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n\n1 # the second\n2",
        "Gains of the kitchen rig\n\ngain\n0,5\n1\n2,0",
        "channel,gain\n0,0.5\n1,1\n2,2",
        "name\tgain (dB)\nfront\t-6.0206\nleft\t0\nback\t6.0206",
    ],
)
def test_gains_go_by_their_header(table, text):
    assert read_gains(table(text, encoding="utf-16")) == pytest.approx((0.5, 1, 2), 1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# in dB\n0.5\n1", "gain_db"),
        ("0,1\n1,2\n2,1", "follow an index"),
        ("channel,gain\n1,0.5\n0,1", "Sort them"),
        ("O.5\n1\n2", "Line 1"),
        ("0.5\n#N/A\n2", "Line 2"),
    ],
)
def test_gains_with_two_readings_are_refused(table, text, cause):
    with pytest.raises(SfrError, match=cause):
        read_gains(table(text))
