import time

import numpy as np
import pytest
import reference
from helpers import (
    DATA,
    DISC,
    RING,
    SLOW,
    TARGETS,
    diffuse,
    needs_data,
    nmse,
    noise,
    read_audio,
    wait,
    write_audio,
    write_rig,
)

import sfr_ros

pytest.importorskip("rclpy")
from harness import START, Feed, joined, unbroken  # noqa: E402
from rcl_interfaces.srv import DescribeParameters  # noqa: E402
from rclpy.qos import QoSProfile, ReliabilityPolicy  # noqa: E402
from std_srvs.srv import Trigger  # noqa: E402

FIR = sfr_ros.design(RING, TARGETS)


def test_targets_change_while_frames_flow(ros, tmp_path):
    rig = write_rig(tmp_path)
    ros.start("reconstruction", rig), ros.start("selection", rig)
    feed, sent = Feed(ros).connect(), [noise(640)]
    first = feed.next
    feed.play(sent[0])
    assert ros.set("selection", geometry__targets=DISC, window=40).successful

    def moved():
        sent.append(noise(96, seed=len(sent)))
        return len(feed.play(sent[-1])[0].positions) == 81

    wait(moved, "the new targets")
    audio = np.vstack(sent)
    expected = {3: FIR, 81: sfr_ros.design(RING, DISC, window=40)}
    expected = {count: reference.convolve(fir.taps, audio) for count, fir in expected.items()}
    assert [block.first for block in feed.output] == list(range(first, feed.next, 32))
    for block in feed.output:
        assert nmse(block.audio, expected[len(block.positions)][block.first - first :][:32]) < -80
        assert (block.stamp, block.frame, block.trusted) == (
            START + block.first * 125_000,
            "array",
            True,
        )
    assert feed.output[0].variance.ravel() == pytest.approx(FIR.variance)
    assert feed.output[-1].positions == pytest.approx(DISC)


@pytest.mark.parametrize("stock", ["", "1"], ids=["own wait set", "stock executor"])
def test_a_filter_file_needs_no_other_node_and_best_effort_is_heard(
    ros, tmp_path, monkeypatch, stock
):
    monkeypatch.setenv("SFR_STOCK_EXECUTOR", stock)
    fir = sfr_ros.design(RING, TARGETS, horizon=2)
    fir.save(tmp_path / "f.npz")
    ros.start("reconstruction", write_rig(tmp_path, filter_file="f.npz"))
    levels = ros.listen("pressure_level")
    feed = Feed(ros, QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)).connect()
    audio = diffuse()[0][:3200]
    blocks, expected = feed.play(audio, 160), reference.convolve(fir.taps, audio)
    assert nmse(joined(blocks), expected) < -80
    assert blocks[0].stamp == START + (blocks[0].first + 2) * 125_000
    level = wait(lambda: [b for b in levels if b.stamp > blocks[0].stamp], "pressure_level")[0]
    assert level.level.ravel() == pytest.approx(20 * np.log10(expected.std(axis=0) / 2e-5), abs=1.5)
    assert level.predicted_error.ravel() == pytest.approx(10 * np.log10(fir.variance), abs=0.01)


def test_parameters_are_described_coerced_and_refused_with_a_reason(ros, tmp_path):
    ros.start("selection", write_rig(tmp_path, speed_of_sound=343, snr_db="2e1"))
    filters = ros.filters()
    assert nmse(wait(lambda: filters)[0].taps, FIR.taps) < -200
    request = DescribeParameters.Request(names=["window", "geometry.targets"])
    window, targets = ros.call(
        DescribeParameters, "selection/describe_parameters", request
    ).descriptors
    assert (window.integer_range[0].to_value, "shape" in targets.additional_constraints) == (
        4096,
        True,
    )
    for values, reason in (
        ({"geometry__targets": [0.0, 0.1]}, "not 2 numbers"),
        ({"geometry__targets": [float("nan")] * 3}, "geometry.targets must be"),
        ({"geometry__microphones": "absent.csv"}, f"Cannot read {tmp_path}/absent.csv"),
        ({"band": [70, 5000]}, "Nyquist"),
        ({"window": 0}, "window"),
        ({"window": None}, "window must be"),
        ({"budget": 81}, "only 80 samples"),
    ):
        result = ros.set("selection", **values)
        assert not result.successful
        assert reason in result.reason
    assert ros.set("selection", snr_db="1e-3", speed_of_sound=340, window=3.0).successful
    wait(lambda: len(filters) == 2)
    expected = sfr_ros.design(RING, TARGETS, window=3, snr_db=1e-3, speed_of_sound=340)
    assert nmse(filters[1].taps, expected.taps) < -200


def test_selection_answers_during_a_design_and_the_last_change_wins(ros, tmp_path):
    ros.start("selection", write_rig(tmp_path))
    filters = ros.filters()
    wait(lambda: filters)
    assert ros.set("selection", **SLOW).successful
    reply = ros.request(Trigger, "selection/recompute")
    ros.status("selection", lambda s: s["state"] == "designing")
    assert not reply.done()
    for window in (5, 6, 7):
        assert ros.set("selection", window=window, budget=0).successful
    wait(reply.done)
    assert reply.result().success
    ros.status("selection", lambda s: s["state"] == "idle")
    assert filters[-1].window == 7
    assert 400 not in [fir.window for fir in filters]


def test_recompute_reads_the_files_again_and_gives_the_outcome(ros, tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n0,0\n")
    ros.start("selection", write_rig(tmp_path, geometry__targets="t.csv"))
    filters = ros.filters()
    wait(lambda: filters)
    (tmp_path / "t.csv").write_text("x,y\n0,0\n0.01,0\n")
    reply = ros.call(Trigger, "selection/recompute")
    assert (reply.success, "2 targets" in reply.message) == (True, True)
    wait(lambda: len(filters[-1].targets) == 2)
    (tmp_path / "t.csv").write_text("x,y\n0,0\n0.01,oops\n")
    reply = ros.call(Trigger, "selection/recompute")
    assert (reply.success, "Line 3" in reply.message) == (False, True)


def test_the_driver_follows_the_geometry_and_keeps_real_time(ros, tmp_path):
    frames, truth, output = (ros.listen(t) for t in ("mic_frames", "true_pressure", "pressure"))
    ros.start_all(write_rig(tmp_path, source__type="simulation"))
    wait(lambda: frames and truth and output)
    assert "Set it on selection" in ros.set("mic_array", sample_rate=16000).reason
    assert ros.set(
        "selection", geometry__microphones="circle(6, 0.08)", geometry__targets=DISC
    ).successful
    wait(lambda: sum(len(block.positions) == 81 for block in output) > 200)
    assert frames[-1].positions == pytest.approx(
        sfr_ros.read_positions("circle(6, 0.08)"), abs=1e-7
    )
    blocks = output[-150:]
    wait(lambda: truth[-1].end >= blocks[-1].end)
    true = [block for block in truth if blocks[0].first <= block.first < blocks[-1].end]
    assert nmse(joined(blocks), joined(true)) < -15
    assert unbroken(frames)
    # No frame is sent before its sound has happened.
    offset = time.time() - time.monotonic()
    assert all(block.received + offset > block.stamp / 1e9 + 0.003 for block in frames)


def play(ros, rig):
    """Run the three nodes on a paused recording, and let it go once they are connected."""
    output = ros.listen("pressure")
    nodes = ros.start_all(rig)
    ros.play_from_pause("reconstruction")
    return output, nodes


PAUSED = {"source__paused": True, "source__delay": 0}


@needs_data
def test_the_measured_room_through_the_live_nodes(ros, tmp_path):
    room = DATA / "line_room"
    truth = read_audio(room / "truth.wav")
    geometry = {
        "geometry__microphones": room / "mics.csv",
        "geometry__targets": room / "targets.csv",
    }
    rig = write_rig(
        tmp_path,
        source__type="file",
        source__path=room / "mics.wav",
        spectrum="flat",
        **geometry,
        **PAUSED,
    )
    output, _ = play(ros, rig)
    wait(lambda: output and output[-1].end == len(truth))
    score = nmse(joined(output)[200:-200], truth[200:-200])
    print(f"live NMSE {score:.2f} dB")
    assert score == pytest.approx(-18.8, abs=0.2)


@pytest.mark.parametrize("kind", ["file", "bag"])
def test_a_looped_recording_equals_the_offline_result_on_each_pass(ros, sfr, tmp_path, kind):
    from audio_drivers import quantised, write_bag

    audio = quantised(diffuse(1, 16000)[0][:6400]) / 32768
    path = write_audio(tmp_path / "in.wav", audio, 16000)
    if kind == "bag":
        write_bag(tmp_path / "in", "AudioStamped", audio, 16000)
    source = {"source__type": kind, "source__path": "in" if kind == "bag" else "in.wav"}
    rig = write_rig(tmp_path, source__loop=True, **source, **PAUSED)
    assert sfr("reconstruct", rig, path, "-o", tmp_path / "out.wav")[0] == 0
    output, _ = play(ros, rig)
    wait(lambda: len(output) >= 200)
    assert nmse(joined(output[:100]), read_audio(tmp_path / "out.wav")) < -80
    assert np.array_equal(joined(output[:100]), joined(output[100:200]))
    assert 0.5 < float(ros.status("mic_array")["resampler_delay_ms"]) <= 2


def test_replay_as_ros2_bag_play_does_it(ros, tmp_path):
    """From an offset, faster than real time, twice, with a /clock that never ticks."""
    FIR.save(tmp_path / "f.npz")
    ros.start("reconstruction", write_rig(tmp_path, filter_file="f.npz", use_sim_time=True))
    feed, audio, passes = Feed(ros).connect(), noise(8000), []
    for _ in range(2):
        feed.next = 80_000
        passes.append(feed.play(audio))
    assert np.array_equal(joined(passes[0]), joined(passes[1]))
    assert nmse(joined(passes[1]), reference.convolve(FIR.taps, audio)) < -80
    ros.status("reconstruction", lambda s: s["restarts"] == "1" and "No frames" in s["message"])


def test_the_driver_names_dead_and_clipped_channels(ros, tmp_path):
    audio = np.clip(diffuse()[0][:8000] * [1, 1, 0, 1, 1, 20, 1, 1], -1, 1)
    write_audio(tmp_path / "in.wav", audio)
    ros.listen("mic_frames")
    ros.start(
        "mic_array",
        write_rig(tmp_path, source__type="file", source__path="in.wav", source__delay=0),
    )
    status = ros.status(
        "mic_array", lambda s: (s["failed_channels"], s["clipped_channels"]) == ("2", "5")
    )
    assert "Clipped: channel 5" in status["message"]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("mic_array", "", "", "Set source.type"),
        ("selection", "/**", "my_node", "matches no node"),
        ("selection", "/**", "selection", "Write '/**/selection'"),
        ("selection", "window", "windw", "Did you mean 'window'"),
        ("selection", "window: 10", "window: 0", "window must be"),
        ("selection", "- 0.0\n", "- 0\n", "Write targets: [0.0, 0.0"),
        ("reconstruction", "window: 10", "filter_file: absent.npz", "Cannot read"),
    ],
)
def test_a_bad_rig_stops_a_node_with_one_message(ros, tmp_path, name, old, new, message):
    rig = write_rig(tmp_path, window=10)
    rig.write_text(rig.read_text().replace(old, new, 1))
    node = ros.start(name, rig)
    assert node.ended() == 1
    assert message in node.log
    # Fast DDS may add lines of its own about shared memory that killed processes left.
    assert sum("RTPS_TRANSPORT_SHM" not in line for line in node.log.splitlines()) == 1
