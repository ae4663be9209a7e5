"""Recordings and responses in the forms that lab tools save."""

import re

import numpy as np
import pytest
import scipy.io
from helpers import RING, noise, read_audio, write_audio, write_rig

from sfr_ros import SfrError
from sfr_ros.formats.samples.reading import open_samples, read_responses
from sfr_ros.formats.stored.paths_file import read_paths

RATE = 25600
TAKE = (0.1 * noise(400, 3)).round(6)
TIMES = np.arange(400) / RATE


def lines(table=TAKE, separator=",", form="{:.6f}"):
    return [separator.join(form.format(value) for value in row) for row in table]


def timed(form="{:.8f}", scale=1.0, start=0.0, separator=","):
    rows = zip(scale * (start + TIMES), lines(separator=separator), strict=True)
    return [f"{form.format(time)}{separator}{row}" for time, row in rows]


def commas(rows):
    return [row.replace(".", ",") for row in rows]


HEAD = "Time (s),ai0,ai1,ai2"
GOOD = {
    "a time column": [HEAD, *timed()],
    "no header": timed(),
    "milliseconds": ["Time [ms],a,b,c", *timed("{:.5f}", 1e3)],
    "a row of units": ["Time,a,b,c", "ms,Pa,Pa,Pa", *timed("{:.5f}", 1e3)],
    "coarse times": [HEAD, *timed("{:.5f}")],
    "a late start": [HEAD, *timed(start=3600.5)],
    "a title": ["Run 12 of 2026", "", HEAD, *timed()],
    "quotes": ['"' + row.replace(",", '","') + '"' for row in [HEAD, *timed()]],
    "decimal commas": ["Zeit;a;b;c", *commas(timed(separator=";"))],
    "tabs and decimal commas": commas(timed(separator="\t")),
    "spaces": ["# t a b c", *timed(separator="   ")],
    "trailing separators": [row + "," for row in [HEAD, *timed()]] + [",,,", ""],
    "an index too": [",time,a,b,c", *(f"{n},{row}" for n, row in enumerate(timed()))],
    "a stated rate": ["# Sample rate: 25600 Hz", *lines()],
    "kilohertz": ["fs = 25.6 kHz", "a,b,c", *lines()],
    "a rate in a cell": ["Sampling frequency (Hz),25600", *lines()],
    "thousands": ["% Sample rate: 25,600 Hz", *lines()],
    "an interval": ["dt,3.90625e-05", *lines()],
    "pandas": ["# fs: 25600", ",0,1,2", *(f"{n},{row}" for n, row in enumerate(lines()))],
    "a row a channel": ["# fs: 25600", *lines(TAKE.T)],
}
BAD = {
    "Line 7 has '#N/A'": [HEAD, *timed()[:5], "#N/A,1,2,3", *timed()[6:]],
    "Line 2 has '#DIV/0!'": [HEAD, "0,#DIV/0!,0.1,0.2", *timed()[1:]],
    "Line 2 has 'oops'": [HEAD, "0,oops,0.1,0.2", *timed()[1:]],
    "Line 3 has 'NaN'": [HEAD, timed()[0], "0.00003906,NaN,0.1,0.2", *timed()[2:]],
    "Line 3 has ''": [HEAD, timed()[0], "0.00003906,,0.1,0.2", *timed()[2:]],
    "Line 401 has 2 numbers": [HEAD, *timed()[:-1], "0.0156,0.1"],
    "Line 402 has 'Mean'": [HEAD, *timed(), "Mean,0,0,0"],
    "Line 102 has 0 numbers": ["# fs: 8000", *lines(TAKE[:100, :1]), "", *lines(TAKE[100:, :1])],
    "rows are missing": [HEAD, *timed()[:100], *timed()[101:]],
    "rows are missing or out": [HEAD, *timed("{:.5f}")[:100], *timed("{:.5f}")[101:]],
    "does not give its rate": lines(),
    "25600 and 48000 Hz": ["# Sample rate: 48000", *timed()],
    "Name its unit": timed("{:.5f}", 1e3),
    "is a frequency": ["Freq (Hz),a,b,c", *timed("{:.1f}", 1e5)],
    "Use semicolons": ["# fs: 8000", *commas(lines())],
    "either could be the channels": ["# fs: 8000", *lines(TAKE[:3])],
    "no row of numbers": ["Nothing was recorded"],
}


def recording(path, rate=0):
    file = open_samples([path], rate)
    return np.vstack([block.audio for block in file.blocks(150)]), file.sample_rate


def assert_is_the_take(path, rate=0):
    audio, found = recording(path, rate)
    assert found == RATE
    assert np.allclose(audio, TAKE, atol=2e-6)
    assert np.allclose(read_responses(str(path)).values, TAKE, atol=2e-6)


@pytest.mark.parametrize("name", GOOD)
@pytest.mark.parametrize(("ending", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16")])
def test_text_in_its_usual_forms(name, ending, encoding, tmp_path):
    (tmp_path / "a.csv").write_bytes(ending.join(GOOD[name]).encode(encoding))
    assert_is_the_take(tmp_path / "a.csv")


@pytest.mark.parametrize("cause", BAD)
def test_broken_text_is_refused_with_its_cause(cause, tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(BAD[cause]))
    with pytest.raises(SfrError, match=re.escape(cause)):
        recording(tmp_path / "a.csv")


def test_one_column_with_decimal_commas(tmp_path):
    (tmp_path / "a.txt").write_text("\n".join(commas(lines(TAKE[:, :1]))))
    assert np.allclose(read_responses(str(tmp_path / "a.txt")).values, TAKE[:, :1])


def test_arrays(tmp_path):
    forms = [{"p": TAKE, "fs": RATE}, {"p": TAKE.T, "Fs": RATE}, {"p": TAKE, "t": TIMES}]
    forms += [{"take": {"data": TAKE, "dt": 1 / RATE}}, {"p": np.c_[TIMES, TAKE]}]
    for index, variables in enumerate(forms):
        scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=index % 2)
        assert_is_the_take(tmp_path / "a.mat")
    np.save(tmp_path / "a.npy", TAKE)
    assert_is_the_take(tmp_path / "a.npy", RATE)
    np.save(tmp_path / "a.npy", (2**15 * TAKE).astype("i2"))
    assert np.allclose(recording(tmp_path / "a.npy", RATE)[0], TAKE, atol=1e-4)
    for variables, cause in (
        ({"p": TAKE, "q": TAKE, "fs": RATE}, r"the arrays \['p', 'q'\]"),
        ({"p": TAKE, "fs": RATE, "sample_rate": 8000}, "8000 and 25600"),
        ({"p": TAKE[:8], "fs": RATE}, "either side could be its channels"),
    ):
        scipy.io.savemat(tmp_path / "a.mat", variables)
        with pytest.raises(SfrError, match=cause):
            recording(tmp_path / "a.mat")


def test_hdf5_as_acoular_matlab_and_sofa_write_it(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("time_data", data=TAKE).attrs["sample_freq"] = float(RATE)
        file["metadata/positions"] = RING
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["p"], file["fs"], file["note"] = TAKE.T, [[RATE]], np.arange(5, dtype="u2")
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(tmp_path / "a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with h5py.File(tmp_path / "a.sofa", "w") as file:
        file.attrs["SOFAConventions"] = "GeneralFIR"
        file["Data.IR"], file["Data.SamplingRate"] = TAKE.T[None], [RATE]
        file["Data.Delay"] = [[64, 64, 64]]
    for name in ("a.h5", "a.mat", "a.sofa"):
        assert_is_the_take(tmp_path / name)
    assert read_responses(str(tmp_path / "a.sofa")).start == 0.0025
    (tmp_path / "a.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:2000])
    with pytest.raises(SfrError, match="Cannot read it as HDF5"):
        recording(tmp_path / "a.h5")


def test_tdms(tmp_path):
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for index, values in enumerate(TAKE.T):
            channel = nptdms.ChannelObject("take", f"ai{index}", values, {"wf_increment": 1 / RATE})
            writer.write_segment([channel])
    assert_is_the_take(tmp_path / "a.tdms")


def test_uff(tmp_path):
    pyuff = pytest.importorskip("pyuff")
    place = {"rsp_node": 1, "rsp_dir": 0, "ref_node": 0, "ref_dir": 0}
    kinds = {"abscissa_spacing": 1, "abscissa_spec_data_type": 17, "orddenom_spec_data_type": 0}
    for kind, name in ((1, "a.uff"), (4, "spectra.uff")):
        records = [
            {"type": 58, "func_type": kind, "data": values, "x": TIMES, **place, **kinds}
            for values in TAKE.T
        ]
        pyuff.UFF(str(tmp_path / name)).write_sets(records, "add")
    assert_is_the_take(tmp_path / "a.uff")
    with pytest.raises(SfrError, match="no time response"):
        recording(tmp_path / "spectra.uff")


def test_a_table_reconstructs_as_its_wav_does(sfr, tmp_path):
    audio, rig = noise(RATE, 8), write_rig(tmp_path)
    scipy.io.savemat(tmp_path / "a.mat", {"p": audio.T, "fs": RATE})
    for source in (write_audio(tmp_path / "a.wav", audio, RATE), tmp_path / "a.mat"):
        assert sfr("reconstruct", rig, source, "-o", f"{source}.out.wav")[0] == 0
    assert np.array_equal(*(read_audio(tmp_path / f"a.{k}.out.wav") for k in ("wav", "mat")))


def test_rews_text_has_its_times_and_its_wav_has_padding(sfr, tmp_path):
    response = np.sinc((np.arange(60000) - 48000) / 7) * (np.abs(np.arange(60000) - 48000) < 200)
    heading = ["* Impulse Response data saved by REW", "* IR is normalised"]
    heading += ["0.05 // Peak value before normalisation", "48000 // Peak index"]
    heading += ["2.0833333E-5 // Sample interval (seconds)", "-0.9975 // Start time (seconds)"]
    (tmp_path / "a.txt").write_text("\n".join([*heading, "* Data start", *map(str, response)]))
    write_audio(tmp_path / "a.wav", response[:, None], 48000)
    one = {"geometry__microphones": np.zeros((1, 3)), "geometry__loudspeakers": np.eye(3)[:1] / 10}
    rig, paths = write_rig(tmp_path, **one), tmp_path / "paths.npz"
    assert (
        "arrives after 2.5 ms"
        in sfr("paths", rig, "--responses", tmp_path / "a.txt", "-o", paths)[1]
    )
    assert read_paths(paths).responses.max() == pytest.approx(6 * 0.05, 0.05)
    assert not read_paths(paths).origin.lacks_round_trip
    assert "padding" in sfr("paths", rig, "--responses", tmp_path / "a.wav", "-o", paths)[1]
    assert np.abs(read_paths(paths).responses).argmax() < 40
    assert read_paths(paths).origin.lacks_round_trip
