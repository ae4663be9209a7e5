"""From takes to a C header, with upstream sensors all the way."""

import json

import numpy as np
import pytest
from bodies import EARS, HEADREST
from broadband import headrest, quieter
from exported import compile_c
from headrest import SPEAKERS, path_error
from helpers import nmse, noise, wait, write_audio, write_rig
from real_sound import machine
from takes import NOISE, hear

import sfr_ros
from sfr_ros.estimator.convolution.stream import convolve
from sfr_ros.formats.messages.bags import write_clouds
from sfr_ros.formats.messages.clouds import CloudEncoder
from sfr_ros.formats.stored.paths_file import read_paths
from sfr_ros.util.block import Block

RIG = {"geometry__microphones": HEADREST, "geometry__targets": EARS, "geometry__body": "head"}
RIG |= {"geometry__loudspeakers": SPEAKERS, "paths": "paths.npz", "upstream_channels": [8]}
RIG |= {"geometry__motion": [0.0, 0.0]}


@pytest.fixture
def controller(sfr, tmp_path):
    """Measure the paths of a setup, and run the command on its noise."""

    def run(setup, audio, *options, **settings):
        rig = write_rig(tmp_path, **RIG | settings)
        looped = write_rig(tmp_path, "looped.yaml", **RIG, loudspeaker_channels=[9, 10])
        probe = write_audio(
            tmp_path / "probe.wav", np.c_[hear(NOISE, setup.paths[:, :9], 1e-5), NOISE]
        )
        assert sfr("paths", looped, probe, "-o", tmp_path / "paths.npz")[::2] == (0, "")
        take = (
            write_audio(tmp_path / "take.wav", audio[:, :9])
            if isinstance(audio, np.ndarray)
            else audio
        )
        return sfr("controller", rig, take, "-o", tmp_path / "c.npz", *options)

    return run


def test_it_forecasts_plots_saves_and_exports(controller, sfr, tmp_path):
    setup = headrest(3)
    audio = setup.play(machine(0))
    status, out, said = controller(
        setup, audio, "--json", "--plot", tmp_path / "c.png", control__window=128
    )
    assert (status, said, (tmp_path / "c.png").stat().st_size > 10_000) == (0, "", True)
    assert path_error(read_paths(tmp_path / "paths.npz").to_upstream, setup.paths[:, 8:9]) < -25
    stored = sfr_ros.load(tmp_path / "c.npz")
    assert {"round_trip_ms", "stable_within", "advice"} <= json.loads(out).keys()
    assert json.loads(out)["expected_attenuation_db"] == stored.expected_attenuation_db.tolist()
    later = setup.play(machine(1))
    added = convolve(setup.paths[:, 9:], convolve(stored.taps, later[:, :9]))
    assert quieter(later[:, 9:] + added, later[:, 9:]) > 14
    assert (
        "Use --format c"
        in sfr("export", tmp_path / "c.npz", "--format", "jconvolver", "-o", tmp_path)[2]
    )
    for name, source in (("quiet", "c.npz"), ("ears", "rig.yaml")):
        assert (
            sfr("export", tmp_path / source, "--format", "c", "--name", name, "-o", tmp_path)[0]
            == 0
        )
    (tmp_path / "both.c").write_text(
        '#include "quiet_filter.h"\n#include "ears_filter.h"\n'
        "typedef char sizes[QUIET_INPUTS == 9 && QUIET_OUTPUTS == 2 ? 1 : -1];\n"
        "void step(quiet_state *s, float *in, float *out)"
        "{ quiet_reset(s); quiet_step(s, in, out); }\n"
    )
    compile_c(tmp_path, "-c", "both.c")


@pytest.mark.parametrize(
    ("setup", "settings", "advice"),
    [
        (
            lambda: headrest(3).later(64),
            {},
            ["A shorter one, of 1 ms, would gain", "heard the noise 10 ms sooner would gain"],
        ),
        (lambda: headrest(3, 1, 2), {}, ["Coherence: the upstream sensors miss"]),
        (lambda: headrest(3), {"control__limit": 0.03}, ["Louder loudspeakers would gain"]),
        (
            lambda: headrest(3),
            {"upstream_channels": "", "channels": list(range(8))},
            ["A sensor near the machine"],
        ),
    ],
    ids=["slow card", "two machines", "weak loudspeakers", "no sensor"],
)
def test_it_names_what_holds_it_back(controller, setup, settings, advice):
    setup = setup()
    audio = setup.play(*(machine(n)[:20000] for n in range(setup.noise.shape[2])))
    out = controller(setup, audio, control__window=128, **settings)[1]
    assert all(words in out for words in advice), out


def test_a_bag_carries_upstream_sensors_and_shows_loudspeakers_that_play(controller, sfr, tmp_path):
    pytest.importorskip("rosbags")
    setup = headrest(3)
    audio, points = setup.play(machine(0)[:16000]), np.vstack([HEADREST, SPEAKERS, np.zeros(3)])
    for name, drive in (("silent", np.zeros((16000, 2))), ("playing", noise(16000, 2) / 100)):
        frame = Block(
            np.c_[audio[:, :8], drive, audio[:, 8]],
            8000,
            0,
            1,
            "a",
            points,
            loudspeakers=2,
            upstream=1,
        )
        write_clouds(tmp_path / name, "/mic_frames", [(1, CloudEncoder().encode(frame))])
    assert "loudspeakers play" in controller(setup, tmp_path / "playing")[2]
    found = []
    for take in (tmp_path / "silent", audio):
        assert controller(setup, take, control__window=32)[::2] == (0, "")
        found.append(sfr_ros.load(tmp_path / "c.npz").taps)
    assert nmse(*found) < -60
    assert (
        sfr("reconstruct", tmp_path / "rig.yaml", tmp_path / "silent", "-o", tmp_path / "o.wav")[0]
        == 0
    )


def test_upstream_sensors_follow_the_loudspeakers_on_mic_frames(ros, tmp_path):
    from harness import joined

    audio = noise(16000, 9) / 10
    source = {
        "source__type": "file",
        "source__path": write_audio(tmp_path / "a.wav", audio),
        "source__loop": True,
    }
    values = {"geometry__loudspeakers": SPEAKERS, "upstream_channels": [0], "source__delay": 0.0}
    frames, pressure = ros.listen("mic_frames"), ros.listen("pressure")
    ros.start_all(write_rig(tmp_path, **source, **values))
    first = wait(lambda: pressure and frames)[0]
    assert first.role.ravel().tolist() == [0] * 8 + [1, 1, 2]
    assert np.array_equal(joined([first])[:, [10, *range(8)]], audio[first.first : first.end])
