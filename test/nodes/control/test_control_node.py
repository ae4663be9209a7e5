"""The closed loop over DDS, on the simulation."""

import itertools
import signal

import numpy as np
import pytest
from bodies import EARS, HEADREST
from headrest import SPEAKERS, fan, headrest_filter, noise_at
from helpers import noise, wait, write_rig

from sfr_ros.anc.supervision.frame_pairer import FramePairer
from sfr_ros.formats.messages.clouds import CloudEncoder
from sfr_ros.util.block import Block

pytest.importorskip("rclpy")
from harness import PointCloud2, cloud, joined  # noqa: E402

RIG = {"geometry__microphones": HEADREST, "geometry__targets": EARS, "geometry__body": "head"}
RIG |= {"geometry__loudspeakers": SPEAKERS, "window": 20, "paths": "paths.npz"}


def power(blocks, seconds=0.5):
    return 10 * np.log10(np.mean(joined(blocks[-int(seconds * 8000 / 256) :]) ** 2))


def test_the_simulated_loop_gets_quieter_and_falls_silent_when_it_should(ros, sfr, tmp_path):
    room = {"source__type": "simulation", "simulation__field": "room", "simulation__signal": "fan"}
    # The lead is left at its default, which is shorter than a block.
    rig = write_rig(tmp_path, **RIG, block_size=256, **room)
    assert sfr("paths", rig, "--seconds", 3, "-o", tmp_path / "paths.npz")[::2] == (0, "")
    frames, truth, drive = (ros.listen(t) for t in ("mic_frames", "true_pressure", "drive"))
    nodes = ros.start_all(rig)
    wait(lambda: len(truth) > 20)
    loud, control = power(truth), ros.start("control", rig)

    def quiet():
        wait(lambda: power(truth) < loud - 8, "quiet", 40)

    def silent():
        wait(lambda: not joined(frames[-8:])[:, 8:].any(), "silence")
        assert power(truth, 0.2) < loud + 1

    quiet()
    ros.status("control", lambda s: s["state"] == "cancelling" and s["tones_hz"].count(",") == 4)
    assert frames[-1].role.ravel().tolist() == [0] * 8 + [1] * 2
    played = wait(lambda: [block for block in frames[-20:] if block.audio[:, 8:].any()])
    wait(lambda: drive[-1].first >= played[-1].first)
    sent = {block.first: block.audio for block in drive[:]}
    assert any(np.array_equal(block.audio[:, 8:], sent.get(block.first)) for block in played)
    assert ros.set("control", control__enabled=False).successful
    silent()
    assert ros.set("control", control__enabled=True).successful
    quiet()
    nodes["selection"].kill(), nodes["reconstruction"].kill()
    silent()
    ros.start("selection", rig), ros.start("reconstruction", rig)
    quiet()
    control.kill()
    silent()


def test_drive_is_played_at_its_sample_and_a_late_block_is_counted(ros, tmp_path):
    frames, publisher = (
        ros.listen("mic_frames"),
        ros.node.create_publisher(PointCloud2, "drive", 10),
    )
    ros.start(
        "mic_array", write_rig(tmp_path, source__type="simulation", geometry__loudspeakers=SPEAKERS)
    )
    wait(lambda: frames and publisher.get_subscription_count())
    first, audio = frames[-1].end + 16005, noise(100, 2) / 10
    for start in (0, first):
        stamp = frames[-1].stamp + (start - frames[-1].first) * 125_000
        publisher.publish(cloud(audio, start, positions=SPEAKERS, stamp=stamp))
    publisher.publish(cloud(audio[:, :1], first + 100, positions=SPEAKERS[:1]))
    wait(lambda: frames[-1].end > first + 300)
    played = joined(frames[:])[:, 8:]
    assert np.array_equal(played[first - frames[0].first :][:100], audio)
    assert np.count_nonzero(played) == 200
    ros.status("mic_array", lambda s: (s["late_drive"], s["refused_drive"]) == ("1", "1"))


def test_a_replay_gives_the_same_drive_and_a_stop_fades_it(ros, tmp_path):
    headrest_filter().save(tmp_path / "f.npz")
    rig, drive = write_rig(tmp_path, filter_file="f.npz"), ros.listen("drive")
    publisher, encoder = ros.node.create_publisher(PointCloud2, "mic_frames", 500), CloudEncoder()
    _, control = ros.start("reconstruction", rig), ros.start("control", rig)
    audio = np.c_[noise_at(20, fan(2))[0], np.zeros((16000, 2))]
    points, early = np.vstack([HEADREST, SPEAKERS]), itertools.count(10**6, 64)

    def publish(first):
        part = audio[first:][:64] if first < len(audio) else np.zeros((64, 10))
        publisher.publish(encoder.encode(Block(part, 8000, first, 0, "a", points, loudspeakers=2)))

    # Only a block that has come through shows that the two nodes have found each other too.
    wait(lambda: publisher.get_subscription_count() == 2)
    wait(lambda: publish(next(early)) or drive, "the first drive")
    publish(last := next(early))
    wait(lambda: drive[-1].first == last + 128)
    drive.clear()
    for passed in (1, 2):
        for n in range(0, 16000, 64):
            publish(n)
        wait(lambda n=passed: len(drive) == 250 * n)
    assert [block.first for block in drive] == [*range(128, 16128, 64)] * 2
    assert drive[-1].audio.any()
    assert np.array_equal(joined(drive[:250]), joined(drive[250:]))
    control.signal(signal.SIGINT)
    [tail] = wait(lambda: drive[500:], "the fade")
    assert (tail.first, np.abs(tail.audio[-4:]).max() < 0.05 * np.abs(tail.audio).max()) == (
        16128,
        True,
    )


def test_blocks_are_paired_in_either_order_and_over_a_lost_frame():
    pairing, blocks = FramePairer(), [Block(noise(4), 8000, n) for n in (0, 4, 8)]
    assert pairing.add_frame(blocks[0]) + pairing.add_pressure(blocks[0]) == [
        (blocks[0], blocks[0])
    ]
    assert pairing.add_pressure(blocks[1]) + pairing.add_pressure(blocks[2]) == []
    assert pairing.add_frame(blocks[2]) == [(blocks[1], None), (blocks[2], blocks[2])]
