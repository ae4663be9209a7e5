"""The closed loop over DDS, on the simulation."""

import signal

import numpy as np
import pytest
from bodies import EARS, HEADREST
from headrest import SPEAKERS, fan, headrest_filter, noise_at, responses
from helpers import noise, wait, write_rig

pytest.importorskip("rclpy")
from harness import PointCloud2, cloud, joined  # noqa: E402
from other_driver import OtherDriver  # noqa: E402

RIG = {"geometry__microphones": HEADREST, "geometry__targets": EARS, "geometry__body": "head"}
RIG |= {"geometry__loudspeakers": SPEAKERS, "window": 20, "paths": "paths.npz"}


def power(blocks, seconds=0.5):
    return 10 * np.log10(np.mean(joined(blocks[-int(seconds * 8000 / 256) :]) ** 2))


@pytest.mark.timeout(240)
def test_a_fan_gets_quieter_by_default_and_the_drive_stops_when_it_should(ros, sfr, tmp_path):
    room = {"source__type": "simulation", "simulation__field": "room", "simulation__signal": "fan"}
    rig = write_rig(tmp_path, **RIG, block_size=256, **room)
    assert sfr("paths", rig, "--seconds", 3, "-o", tmp_path / "paths.npz")[::2] == (0, "")
    frames, truth = ros.listen("mic_frames"), ros.listen("true_pressure")
    ros.start_all(rig, seconds=230)
    wait(lambda: len(truth) > 20)
    loud, control = power(truth), ros.start("control", rig, seconds=230)

    def quiet():
        wait(lambda: power(truth) < loud - 4, "quiet", 90)

    def silent():
        wait(lambda: not joined(frames[-8:])[:, 8:].any(), "silence")

    quiet()
    status = ros.status("control", lambda s: s["state"] == "cancelling")
    assert "lead" not in status
    assert float(status["warming_k"]) == 0
    assert frames[-1].role.ravel().tolist() == [0] * 8 + [1] * 2
    assert ros.set("control", control__enabled=False).successful
    silent()
    assert ros.set("control", control__enabled=True).successful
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


def test_another_driver_gets_the_drive_at_the_lead_and_a_stop_fades_it(ros, tmp_path):
    headrest_filter().save(tmp_path / "f.npz")
    drive, noise = ros.listen("drive"), np.hstack(noise_at(20, fan(9)))[8000:]
    driver = OtherDriver(ros, HEADREST, SPEAKERS, responses("speakers"), noise)
    rig = write_rig(tmp_path, filter_file="f.npz", geometry__motion=[0.0, 0.0])
    control = ros.start("control", rig)
    try:
        wait(lambda: len(driver.energies) > 62 and driver.quiet() > 9, "quiet", 90)
        assert ros.status("control", lambda s: s["state"] == "cancelling")["lead"] == "128"
        control.signal(signal.SIGINT)
        [tail] = wait(lambda: [block for block in drive[:] if len(block.audio) < 128], "the fade")
    finally:
        driver.stop()
    assert not tail.audio[-1].any()
