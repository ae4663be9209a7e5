"""Bags that hold no audio, or not the audio that the rig says."""

import contextlib
import sqlite3
import sys

import pytest
from audio_drivers import write_bag
from helpers import diffuse, write_audio

from sfr_ros.formats.messages.audio_messages import INFO, nearest_info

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


@pytest.mark.parametrize(
    ("topic", "others", "expected"),
    [
        ("/mic/audio", [], None),
        ("/raw", ["/audio", "/pressure"], None),
        ("/raw", ["/pressure"], "/audio_info"),
        ("/audio", ["/pressure"], "/audio_info"),
    ],
)
def test_our_own_audio_info_describes_no_other_topic(topic, others, expected):
    topics = dict.fromkeys([topic, *others], "") | {"/audio_info": INFO}
    assert nearest_info(topic, topics) == expected


def test_a_folder_of_audio_with_the_users_own_metadata_is_no_bag(reconstruct, tmp_path):
    (tmp_path / "take").mkdir()
    (tmp_path / "take" / "metadata.yaml").write_text("room: kitchen")
    for index, channel in enumerate(diffuse()[0][:4000].T):
        write_audio(tmp_path / "take" / f"mic{index}.wav", channel)
    assert len(reconstruct(tmp_path / "take")) == 4000


def test_an_mcap_bag_is_read_with_no_rosbags(reconstruct, tmp_path, monkeypatch):
    write_bag(tmp_path / "bag", "AudioFrame", diffuse()[0][:4000], 8000)
    for module in [name for name in sys.modules if name.startswith("rosbags")]:
        monkeypatch.setitem(sys.modules, module, None)
    assert len(reconstruct(tmp_path / "bag")) == 4000
