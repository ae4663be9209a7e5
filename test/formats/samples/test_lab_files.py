"""Responses as laboratory software saves them."""

import numpy as np
import pytest
import scipy.io
from helpers import noise, write_rig

from sfr_ros import SfrError
from sfr_ros.formats.samples.reading import read_responses
from sfr_ros.formats.stored.paths_file import read_paths

RATE = 25600
TAKE = (0.1 * noise(400, 3)).round(5)
MILLIMETRES = "    -1\n   164\n         5MM" + " " * 27 + "2\n" + "  1.00000000000000000D+03" * 3
MILLIMETRES += "\n  2.73149999999999977D+02\n    -1\n"


def write_uff(path, values=TAKE, start=0.0, **fields):
    pyuff = pytest.importorskip("pyuff")
    record = {"type": 58, "func_type": 1, "x": start + np.arange(400) / RATE, **fields}
    record |= {"rsp_node": 1, "rsp_dir": 0, "ref_node": 0, "ref_dir": 0, "abscissa_spacing": 1}
    record |= {"abscissa_spec_data_type": 17, "orddenom_spec_data_type": 0}
    pyuff.UFF(str(path)).write_sets([record | {"data": each} for each in values.T], "add")
    return str(path)


def test_a_spectrum_is_refused(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"H": np.fft.rfft(TAKE, axis=0), "fs": RATE})
    with pytest.raises(SfrError, match="complex numbers"):
        read_responses(str(tmp_path / "a.mat"))


def test_a_channel_of_uff_is_no_time_axis_and_keeps_its_pretrigger(tmp_path):
    found = read_responses(write_uff(tmp_path / "a.uff", start=-0.005, id1="Time(Mic 1) - Input"))
    assert (found.values, found.start) == (pytest.approx(TAKE, abs=1e-6), -0.005)


def test_the_units_of_dataset_164_are_applied(tmp_path):
    (tmp_path / "a.uff").write_text(MILLIMETRES)
    found = read_responses(write_uff(tmp_path / "a.uff", TAKE / 1e3, ordinate_spec_data_type=15))
    assert found.values == pytest.approx(TAKE, abs=1e-6)


def test_tdms_keeps_its_offset(tmp_path):
    nptdms = pytest.importorskip("nptdms")
    times = {"wf_increment": 1 / RATE, "wf_start_offset": -0.005}
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject("take", "ai0", TAKE[:, 0], times)])
    assert read_responses(str(tmp_path / "a.tdms")).start == -0.005


@pytest.mark.parametrize("axis", [2, 3])
def test_sofa_with_one_emitter_is_one_source(tmp_path, axis):
    with pytest.importorskip("h5py").File(tmp_path / "a.sofa", "w") as file:
        file.attrs["SOFAConventions"] = "MultiSpeakerBRIR"
        file["Data.IR"], file["Data.SamplingRate"] = np.expand_dims(TAKE.T[None], axis), [RATE]
    assert read_responses(str(tmp_path / "a.sofa")).values == pytest.approx(TAKE)


@pytest.mark.parametrize(
    "given", [["rew"], ["rew/mic*.txt"], [f"rew/mic{m}.txt" for m in range(3)]]
)
def test_rew_has_one_file_a_microphone_and_each_its_own_start(sfr, tmp_path, given):
    (tmp_path / "rew").mkdir()
    for m in range(3):
        heading = f"1.25E-4 // Sample interval (seconds)\n{m / 8000} // Start time (seconds)"
        np.savetxt(tmp_path / "rew" / f"mic{m}.txt", np.eye(200)[40], header=heading, comments="")
    line = {"geometry__microphones": np.outer([0, 1, 2], [-343 / 8000, 0, 0])}
    rig = write_rig(tmp_path, **line, geometry__loudspeakers=np.eye(3)[:1] / 2)
    files = [tmp_path / each for each in given]
    assert sfr("paths", rig, "--responses", *files, "-o", tmp_path / "paths.npz")[0] == 0
    assert read_paths(tmp_path / "paths.npz").responses.argmax(axis=0).tolist() == [
        [40],
        [41],
        [42],
    ]
