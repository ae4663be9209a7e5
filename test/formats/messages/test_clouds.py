import contextlib

import numpy as np
import pytest
from helpers import RING, noise
from hypothesis import given
from hypothesis import strategies as st

from sfr_ros import SfrError
from sfr_ros.formats.messages.audio_messages import JITTER, PcmFormat, decode_packet
from sfr_ros.formats.messages.clouds import CloudDecoder, CloudEncoder
from sfr_ros.util.block import Block

serialization = pytest.importorskip("rclpy.serialization")
harness = pytest.importorskip("harness")
ENCODER, DECODER = CloudEncoder(), CloudDecoder()
RAW = CloudEncoder().encode(Block(noise(4), 8000, 0, 0, "a", RING))


@given(st.integers(1, 40), st.integers(1, 8), st.integers(0, 2**52), st.text("ab/é", max_size=9))
def test_what_we_write_rclpy_reads(samples, points, first, frame):
    variance = np.linspace(0, 1, points, dtype="f4")
    block = Block(noise(samples, points), 48000, first, first, frame, RING[:points], variance)
    raw = ENCODER.encode(block)
    theirs = harness.unpack(serialization.deserialize_message(raw, harness.PointCloud2))
    ours = DECODER.decode(raw)
    assert (theirs.first, theirs.stamp, theirs.frame, theirs.sample_rate[0]) == (
        first,
        first,
        frame,
        48000,
    )
    assert ours[1:5] == block[1:5]
    for found in (theirs, ours):
        assert np.array_equal(found.audio, block.audio)
        assert np.array_equal(found.variance.ravel(), variance)
        assert found.positions == pytest.approx(block.positions)


@given(st.integers(1, 40), st.sampled_from("<>"), st.integers(0, 9), st.integers(0, 10**9))
def test_what_rclpy_writes_we_read(samples, order, pad, first):
    message = harness.cloud(noise(samples), first, order=order, pad=pad)
    block = DECODER.decode(serialization.serialize_message(message))
    assert np.array_equal(block.audio, noise(samples))
    assert (block.first_sample, block.sample_rate, block.frame_id) == (first, 8000, "array")


@given(st.integers(0, len(RAW) - 1), st.integers(0, 255), st.integers(0, len(RAW)))
def test_damaged_bytes_give_a_block_or_a_message(position, value, length):
    changed = RAW[:position] + bytes([value]) + RAW[position + 1 :]
    for raw in (changed, RAW[:length]):
        with contextlib.suppress(SfrError):
            assert np.array(DECODER.decode(raw).audio).size
        for kind in JITTER:
            with contextlib.suppress(SfrError):
                assert decode_packet(kind, raw, 0, PcmFormat(2, 8000, "S16LE")).audio.size


def test_sensor_msgs_py_reads_the_readme_way():
    point_cloud2 = pytest.importorskip("sensor_msgs_py.point_cloud2", reason="needs sensor_msgs_py")
    points = point_cloud2.read_points(serialization.deserialize_message(RAW, harness.PointCloud2))
    names = [name for name in points.dtype.names if name.startswith("pressure")]
    assert np.array_equal([points[name] for name in names], noise(4))
