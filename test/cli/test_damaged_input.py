"""Recordings that were interrupted or oddly packed give all the audio that is there."""

import contextlib
import shutil
import sqlite3
import struct
import sys

import numpy as np
import pytest
import reference
from audio_drivers import quantised, write_bag
from helpers import (
    FAULTS,
    RING,
    TARGETS,
    diffuse,
    needs_data,
    nmse,
    read_audio,
    write_audio,
)

import sfr_ros
from sfr_ros.formats.messages import storage
from sfr_ros.formats.messages.bags import Bag, write_clouds
from sfr_ros.formats.messages.clouds import CloudEncoder
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.recorded.recordings import open_recording
from sfr_ros.util.block import Block

PCM = quantised(diffuse()[0][:8000])
AUDIO = PCM / 32768
EXPECTED = reference.convolve(sfr_ros.design(RING, TARGETS).taps, AUDIO)


def wav(samples, bits=16, size=None, tail=b""):
    frame, size = 8 * samples.itemsize, samples.nbytes if size is None else size
    form = struct.pack("<IHHIIHH", 16, 1, 8, 8000, 8000 * frame, frame, bits)
    head = b"RIFF" + struct.pack("<I", 36 + size) + b"WAVEfmt " + form
    return head + b"data" + struct.pack("<I", size) + samples.tobytes() + tail


def zstd(content):
    name = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    return pytest.importorskip(name).compress(content)


@pytest.mark.parametrize(
    ("content", "frames", "warns"),
    [
        (wav(PCM, size=0), 8000, True),
        (wav(PCM, size=16000), 8000, True),
        (wav(PCM)[: 44 + 16 * 3000 + 5], 3000, True),
        (wav(PCM, tail=b"LIST\4\0\0\0INFO"), 8000, False),
        (wav(PCM.astype("<i4") << 8, 24), 8000, False),
        (wav(PCM.astype("<i4") << 8 & 0xFFFFFF, 24), 8000, False),
        (wav(PCM.astype("<i4") << 16, 24), 8000, False),
    ],
    ids=["size 0", "stale size", "cut", "tagged", "S24_LE", "S24_LE, top byte 0", "24 bits, high"],
)
def test_odd_wav_files(reconstruct, tmp_path, content, frames, warns):
    (tmp_path / "in.wav").write_bytes(content)
    assert nmse(reconstruct(tmp_path / "in.wav"), EXPECTED[:frames]) < -80
    assert ("cut off" in reconstruct.warnings) == warns


@pytest.mark.parametrize("kind", ["FLAC", "RF64", "AIFF", "W64"])
def test_other_cut_files(reconstruct, tmp_path, kind):
    path = write_audio(tmp_path / "in.audio", np.tile(AUDIO, (2, 1)), subtype="PCM_16", format=kind)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 9 // 10])
    found = reconstruct(path)
    assert 12_000 < len(found) < 16_000
    assert nmse(found[:8000], EXPECTED) < -80
    assert "cut off" in reconstruct.warnings


def test_the_shells_order_gets_a_warning(reconstruct, tmp_path):
    files = [write_audio(tmp_path / f"mic{m + 5}.wav", AUDIO[:, m]) for m in range(8)]
    reconstruct(*sorted(files))
    assert "shell's order (mic10.wav, mic11.wav, mic12.wav, mic5.wav" in reconstruct.warnings
    reconstruct(*files)
    assert reconstruct.warnings == ""


def heard(path):
    return np.vstack([block.audio for block in open_recording([path], Rig()).blocks()])


@pytest.mark.slow
@pytest.mark.parametrize(("form", "step"), [("mcap", 1), ("mcap.zstd", 7), ("db3", 97)])
def test_a_bag_cut_at_any_byte_gives_a_prefix_or_a_message(tmp_path, form, step):
    """SQLite is read in pages, and zstd in blocks, so there a sample of the bytes will do."""
    audio = AUDIO[: 4000 if form == "db3" else 480, :2]
    bag = write_bag(
        tmp_path / "bag", "AudioFrame", audio, 8000, "SQLITE3" if form == "db3" else "MCAP"
    )
    content = next(bag.glob("bag*")).read_bytes()
    content, path, lengths = (
        zstd(content) if "zstd" in form else content,
        tmp_path / f"cut.{form}",
        [0],
    )
    for size in [*range(0, len(content), step), len(content)]:
        path.write_bytes(content[:size])
        with contextlib.suppress(sfr_ros.SfrError):
            found = heard(path)
            assert np.array_equal(found, audio[: len(found)])
            lengths.append(len(found))
    assert lengths == sorted(lengths)
    assert lengths[-1] == len(audio)
    assert "zstd" in form or len(set(lengths)) > 3


def test_a_cut_chunk_that_is_compressed_or_ends_in_zeros(tmp_path):
    lz4 = pytest.importorskip("lz4.frame")
    content = next(write_bag(tmp_path / "b", "AudioFrame", AUDIO, 8000).glob("*.mcap")).read_bytes()
    start = 17 + struct.unpack_from("<Q", content, 9)[0]
    records = content[start + 49 :][: struct.unpack_from("<Q", content, start + 41)[0]]
    packed = lz4.compress(records)
    chunk = content[start + 9 :][:28] + struct.pack("<I3sQ", 3, b"lz4", len(packed)) + packed
    compressed = content[:start] + struct.pack("<BQ", 6, len(chunk)) + chunk
    for damaged in (compressed[:100_000], content[:100_000] + bytes(50_000)):
        (tmp_path / "cut.mcap").write_bytes(damaged)
        found = heard(tmp_path / "cut.mcap")
        assert len(found) > 3000
        assert np.array_equal(found, AUDIO[: len(found)])


def test_a_folder_with_no_metadata_is_unpacked_once(reconstruct, tmp_path, monkeypatch):
    bag = write_bag(tmp_path / "bag", "AudioDataStamped", AUDIO, 8000)
    (bag / "bag.mcap.zstd").write_bytes(zstd((bag / "bag.mcap").read_bytes()))
    (bag / "bag.mcap").unlink(), (bag / "metadata.yaml").unlink()
    calls, unpacked = [], storage.unpacked
    monkeypatch.setattr(storage, "unpacked", lambda *a: calls.append(a) or unpacked(*a))
    assert nmse(reconstruct(bag), EXPECTED) < -80
    assert (reconstruct.warnings.count("cut off"), len(calls)) == (1, 1)


def test_packed_messages_odd_topics_and_a_journal(reconstruct, tmp_path):
    bag = write_bag(tmp_path / "bag", "AudioFrame", AUDIO, 8000, "SQLITE3")
    with contextlib.closing(sqlite3.connect(bag / "bag.db3", isolation_level=None)) as db:
        db.create_function("zstd", 1, zstd)
        db.executescript(
            """PRAGMA journal_mode = WAL; UPDATE messages SET data = zstd(data);
            UPDATE topics SET offered_qos_profiles = '- history: 3';
            INSERT INTO topics VALUES (9, '/n', 'a/action/B_FeedbackMessage', 'cdr', '', '');
            DELETE FROM messages WHERE id > 40;"""
        )
        shutil.copytree(bag, tmp_path / "killed")
    assert nmse(reconstruct(tmp_path / "killed"), EXPECTED[:6400]) < -80


def test_a_rate_that_the_stamps_contradict_is_refused(refusal, tmp_path):
    bag = write_bag(tmp_path / "bag", "AudioDataStamped", AUDIO, 16000, coding=None)
    assert "stamps imply 16000 Hz" in refusal(bag, source__rate=8000, source__channel_count=8)


@needs_data
@pytest.mark.parametrize(
    ("name", "rig", "samples", "cut"),
    [
        ("no_metadata", "rig", 1600, True),
        ("reindexed", "rig", 1600, False),
        ("cut.mcap", "rig", 1600, True),
        ("take.mcap.zstd", "rig", 1600, False),
        ("message_zstd.db3", "rig", 1600, False),
        ("killed_mcap", "rig_square", 925 * 32, True),
        ("killed_sqlite", "rig_square", 2035 * 32, True),
        ("qos_differs_audio", "rig_ring", 16000, False),
        ("unknown_schema", "rig_ring", 16000, False),
    ],
)
def test_bags_from_the_field(sfr, tmp_path, name, rig, samples, cut):
    folder, out = FAULTS / "bag_refusals", tmp_path / "o.wav"
    status, _, warnings = sfr("reconstruct", folder / f"{rig}.yaml", folder / name, "-o", out)
    assert (status, len(read_audio(out)), "cut off" in warnings) == (0, samples, cut)


def test_silence_and_an_offset_are_named_and_the_offset_removed(reconstruct, tmp_path):
    reconstruct(write_audio(tmp_path / "in.wav", 0 * AUDIO))
    assert "All microphones are silent" in reconstruct.warnings
    reconstruct(write_audio(tmp_path / "in.wav", AUDIO + 0.5))
    assert "Set remove_dc" in reconstruct.warnings
    assert nmse(reconstruct(tmp_path / "in.wav", remove_dc=True), EXPECTED) < -40
    assert reconstruct.warnings == ""


def test_a_bag_that_is_split_over_several_files_is_not_called_cut(tmp_path):
    """The recorder counts the messages only in its last file."""
    pytest.importorskip("rosbags")
    folder, names = tmp_path / "take", ["take_0.db3", "take_1.db3"]
    folder.mkdir()
    (folder / "metadata.yaml").write_text(
        f"rosbag2_bagfile_information:\n  relative_file_paths: {names}"
    )

    def store_count(name, count):
        with contextlib.closing(sqlite3.connect(folder / name)) as db, db:
            db.execute(
                "UPDATE metadata SET metadata = ?", [f"version: 8\nmessage_count: {count}\n"]
            )

    for name, count in zip(names, (0, 2), strict=True):
        block = Block(diffuse()[0][:32], 8000, 0, 1, "a", RING)
        write_clouds(folder / name, "/mic_frames", [(1, CloudEncoder().encode(block))])
        store_count(name, count)
    assert not Bag(folder).cut
    store_count(names[1], 0)
    assert Bag(folder).cut


@pytest.mark.parametrize("form", ["take_{}.db3", "{}_take_2026_01_30-10_{:02}_00.db3"])
def test_the_parts_of_a_split_bag_are_read_in_order_by_either_of_rosbag2s_names(tmp_path, form):
    pytest.importorskip("rosbags")
    block = Block(diffuse()[0][:32], 8000, 0, 1, "a", RING)
    for part in range(11):
        cloud = CloudEncoder().encode(block._replace(first_sample=32 * part))
        write_clouds(tmp_path / form.format(part, part), "/mic_frames", [(1 + part, cloud)])
    blocks = open_recording([tmp_path], Rig()).blocks()
    assert [each.first_sample for each in blocks] == list(range(0, 32 * 11, 32))
