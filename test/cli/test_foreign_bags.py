"""Bags that hold no audio, or not the audio that the rig says."""

import contextlib
import sqlite3

import pytest
from audio_drivers import write_bag
from helpers import diffuse

AUDIO = diffuse()[0]


def edited(bag, statement):
    with contextlib.closing(sqlite3.connect(bag / "bag.db3")) as database, database:
        database.execute(statement)
    (bag / "metadata.yaml").unlink()
    return bag


@pytest.fixture
def bursty(tmp_path):
    """Bare messages of 16 kHz audio, which come four at a time."""
    bag = write_bag(tmp_path / "bag", "AudioData", AUDIO, 16000, "SQLITE3", coding=None)
    return edited(bag, "UPDATE messages SET timestamp = 1000000000 + id / 4 * 40000000 + id")


@pytest.mark.parametrize("rate", [8000, 48000])
def test_a_wrong_rate_is_refused_though_the_messages_come_in_bursts(refusal, bursty, rate):
    assert "The stamps imply 16" in refusal(bursty, source__rate=rate, source__channel_count=8)


def test_the_right_rate_passes_in_bursts(reconstruct, bursty):
    assert len(reconstruct(bursty, source__rate=16000, source__channel_count=8)) == len(AUDIO) / 2


def test_another_message_type_is_named_beside_those_that_are_read(refusal, tmp_path):
    bag = write_bag(tmp_path / "bag", "AudioFrame", AUDIO, 8000, "SQLITE3")
    message = refusal(edited(bag, "UPDATE topics SET type = 'std_msgs/msg/UInt8MultiArray'"))
    assert "std_msgs/msg/UInt8MultiArray" in message
    assert "audio_common_msgs/msg/AudioDataStamped" in message
