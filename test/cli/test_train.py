"""``sfr train`` with references that are wrong, moved, or beside loudspeakers."""

import re

import numpy as np
import pytest
from bodies import EARS, HEADREST
from headrest import SPEAKERS, path_error
from helpers import nmse, write_audio, write_rig
from takes import NOISE, field, hear, late, true_paths

import sfr_ros

RIG = {"geometry__microphones": HEADREST, "geometry__targets": EARS, "window": 20}
RIG |= {"channels": list(range(8)), "reference_channels": [8, 9]}
ARRAY, EAR = field()[:, :8], field()[:, 8:]


@pytest.fixture
def train(sfr, tmp_path):
    def run(*references, **settings):
        takes = [
            write_audio(tmp_path / f"t{n}.wav", np.c_[ARRAY, each])
            for n, each in enumerate(references)
        ]
        status, _, said = sfr(
            "train", write_rig(tmp_path, **RIG | settings), *takes, "-o", tmp_path / "f.npz"
        )
        return said, None if status else sfr_ros.load(tmp_path / "f.npz")

    return run


@pytest.mark.parametrize(
    ("references", "messages"),
    [
        (EAR, []),
        (late(EAR, 8), ["Reference 0 is about 1 ms late", "Reference 1 is about 1 ms late"]),
        (EAR[:, ::-1], ["swapped: reference 0 fits target 1"]),
        (EAR * (1, -1), ["Reference 1 seems inverted"]),
        (EAR * (4, 1), ["Reference 0 is 1[23] dB too loud"]),
    ],
    ids=["clean", "late", "swapped", "inverted", "loud"],
)
def test_a_doubtful_reference_gets_its_warning_and_no_refusal(train, references, messages):
    said, fir = train(references)
    assert fir is not None
    assert said.count("\n") == len(messages)
    assert all(re.search(message, said) for message in messages)


def test_one_take_a_target_gives_the_filter_of_one_take(train):
    whole = train(EAR)[1]
    for takes, channels in (((EAR * (1, 0), EAR * (0, 1)), [8, 9]), (EAR.T, [8, 8])):
        said, fir = train(*takes, reference_channels=channels)
        assert (said, nmse(fir.taps, whole.taps) < -80) == ("", True)
        assert fir.expected_error(ARRAY) == pytest.approx(whole.expected_error(ARRAY), rel=0.05)
    assert "one take per target" in train(EAR, reference_channels=[8, 8])[0]
    assert "3 takes and 2 targets" in train(EAR, EAR, EAR)[0]
    assert "swapped" in train(*EAR.T[::-1], reference_channels=[8, 8])[0]


def test_a_trained_filter_keeps_the_loudspeakers(train, sfr, tmp_path):
    speakers = {"geometry__loudspeakers": SPEAKERS, "paths": "paths.npz"}
    rig = write_rig(tmp_path, "looped.yaml", **RIG, **speakers, loudspeaker_channels=[10, 11])
    take = write_audio(tmp_path / "probe.wav", np.c_[hear(NOISE, true_paths()), NOISE])
    assert "gets no loudspeakers" in train(EAR, **speakers)[0]
    assert sfr("paths", rig, take, "-o", tmp_path / "paths.npz")[::2] == (0, "")
    assert path_error(train(EAR, **speakers)[1].secondary_paths, true_paths()[:, 8:]) < -40
    given = {"loudspeakers": SPEAKERS, "paths": true_paths()[:, :8]}
    modelled = sfr_ros.train(ARRAY, EAR, HEADREST, EARS, **given)
    assert -40 < path_error(modelled.secondary_paths, true_paths()[:, 8:]) < -17
    fir = sfr_ros.train(ARRAY, EAR, HEADREST, EARS, **given, target_paths=true_paths()[:, 8:])
    both = field() + hear(NOISE, true_paths())
    assert nmse(fir.stream().process(both[:, :8], NOISE), both[:, 8:]) < -20
