"""Faults that ``sfr evaluate`` must not take for others."""

import json

import numpy as np
import pytest
from bodies import HEADREST
from helpers import RING, diffuse, write_audio, write_rig
from takes import field, late

ARRAY = field()[:, :8]
DECAY = np.exp(-np.arange(len(ARRAY))[:, None] / 8000) * np.linspace(0.5, 1, 8)


@pytest.mark.parametrize(
    ("microphones", "audio", "problem"),
    [
        (HEADREST, np.tile(ARRAY[:, :1], 8), "Every channel is the same signal"),
        (
            HEADREST,
            np.c_[ARRAY[:, :4], late(ARRAY[:, 4:], 8)],
            "4, 5, 6, 7) disagree with the others: about 0.9",
        ),
        (
            RING,
            np.c_[late(diffuse()[0][:, :2], 16), diffuse()[0][:, 2:]],
            "0, 1) disagree with the others: about 2 ms late",
        ),
        (HEADREST, ARRAY + 5 * ARRAY.std() * DECAY, "an offset that settles. Set remove_dc"),
    ],
    ids=["copied", "half late", "two late on a ring", "settling"],
)
def test_the_true_fault_is_the_only_one_named(sfr, tmp_path, microphones, audio, problem):
    rig = write_rig(tmp_path, geometry__microphones=microphones, geometry__targets="")
    report = json.loads(sfr("evaluate", rig, write_audio(tmp_path / "a.wav", audio), "--json")[1])
    [named] = report["problems"]
    assert problem in named


def test_advice_survives_an_offset_that_dwarfs_quiet_microphones(sfr, tmp_path):
    take = write_audio(tmp_path / "a.wav", ARRAY + 5 * ARRAY.std() * DECAY)
    status, out, _ = sfr("evaluate", write_rig(tmp_path, geometry__microphones=HEADREST), take)
    assert (status, "settles" in out) == (0, True)
