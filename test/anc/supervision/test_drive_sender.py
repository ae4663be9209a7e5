"""The engine in ``control``, with a driver that plays each block a lead later."""

import numpy as np
import pytest
from broadband import headrest, quieter
from fault_sweep import louder
from headrest import fan
from supervised_loop import wanted_for

from sfr_ros.anc.design import noise_model
from sfr_ros.anc.supervision.control_messages import Command
from sfr_ros.anc.supervision.drive_sender import DriveSender
from sfr_ros.estimator.convolution.stream import dense_stream
from sfr_ros.util.block import Block

LEAD, BLOCK = 128, 64
PLAY = Command("check", limit=0.5, controller="any")


@pytest.fixture(scope="module")
def case():
    setup = headrest(0, upstream=0)
    wanted = wanted_for(setup)
    wanted = wanted._replace(paths=wanted.paths._replace(delays=(float(LEAD),) * 2))
    learned, noise = np.split(setup.play(fan(11)), [24000])
    frames = Block(np.c_[learned[:, :8], np.zeros((24000, 2))], 8000, 0, loudspeakers=2)
    return setup.paths, noise, noise_model.plan(noise_model.learn(wanted, 0.0, frames), wanted)


def run(case, samples, gains=1, late=(), lost=()):
    """Return the ears and the sender. The blocks that start at some samples are late or lost."""
    paths, noise, plan = case
    sender, room = DriveSender(plan.paths), dense_stream(paths * gains)
    sender.obey(PLAY, plan)
    sound, drive = noise[:samples].copy(), np.zeros((samples + LEAD, 2))
    for n in range(0, samples, BLOCK):
        played = drive[n : n + BLOCK] * (n not in late)
        sound[n : n + BLOCK] += room.process(played)
        if n not in lost:
            frame = Block(np.c_[sound[n : n + BLOCK, :8], played], 8000, n, loudspeakers=2)
            block = sender.process(frame)
            drive[block.first_sample : block.end] = block.audio
    return sound[:, 8:], sender


def test_a_fan_is_cancelled_through_the_lead(case):
    assert quieter(run(case, 16000)[0][8000:], case[1][8000:16000, 8:]) > 12


def test_late_blocks_are_holes_and_no_fault(case):
    ears, sender = run(case, 24000, late=range(8000, 12000, BLOCK))
    assert sender.trips == 0
    assert quieter(ears[13000:], case[1][13000:24000, 8:]) > 12


def test_it_fades_in_anew_after_a_lost_frame(case):
    ears, _ = run(case, 24000, lost=[8000])
    assert louder(ears, case[1][:24000, 8:])[0] < 1
    assert quieter(ears[16000:], case[1][16000:24000, 8:]) > 12


def test_an_inverted_loudspeaker_latches_and_does_no_harm(case):
    ears, sender = run(case, 64000, gains=np.array([1, -1]))
    assert sender.verdict.latched
    assert louder(ears, case[1][:, 8:])[1] < 3


def test_the_last_block_fades_to_zero(case):
    tail = run(case, 8000)[1].fade_out()
    assert tail.first_sample == 8000 + LEAD
    assert tail.audio[0].any()
    assert not tail.audio[-1].any()


def test_a_controller_for_another_lead_is_not_played(case):
    _, noise, plan = case
    sender = DriveSender(plan.paths._replace(delays=(8000.0, 8000.0)))
    sender.obey(PLAY, plan)
    frame = Block(np.c_[noise[:8000, :8], np.zeros((8000, 2))], 8000, 0, loudspeakers=2)
    assert not sender.process(frame).audio.any()
