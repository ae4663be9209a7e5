"""The check of the loudspeakers, on the simulation with the fan on, and with no ROS."""

import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from bodies import EARS, HEADREST
from headrest import SPEAKERS, headrest_filter
from helpers import nmse, noise, write_rig
from random_rigs import delayed

from sfr_ros.anc.paths.probing import Probe
from sfr_ros.anc.supervision import interlock
from sfr_ros.anc.supervision.control_messages import Command, PathCheckState
from sfr_ros.anc.supervision.interlock import OutputInterlock
from sfr_ros.estimator.convolution.stream import convolve
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.sources.card.exchange import is_flagged
from sfr_ros.sources.card.sound_card import lost_samples
from sfr_ros.sources.playout import Playout
from sfr_ros.sources.simulated.simulated_source import SimulatedSource
from sfr_ros.util.block import Block

WANTS = Command("first", 0, True, 0.5)


class Bench:
    """``change`` turns the measured paths into the true ones."""

    def __init__(self, folder, change=lambda paths: paths, signal="fan"):
        geometry = {
            "microphones": HEADREST,
            "targets": EARS,
            "loudspeakers": SPEAKERS,
            "body": "head",
        }
        values = {f"geometry__{name}": value for name, value in geometry.items()}
        room = {"simulation__field": "room", "simulation__signal": signal, "block_size": 200}
        self.source = SimulatedSource(read_rig(write_rig(folder, **values, **room)))
        self.room = self.source._wanted.simulation._playing
        self.paths = np.pad(self.room.responses[:400], ((64, 0), (0, 0), (0, 0)))
        self.change(change)
        self.interlock, self.blocks = OutputInterlock(self.source), self.source.blocks()
        fir = headrest_filter()
        self.interlock.use(
            replace(fir, loudspeakers=replace(fir.loudspeakers, to_microphones=self.paths))
        )

    def change(self, change):
        self.room.responses, self.room._stream = change(self.paths), None

    def run(self, seconds, level=0.0):
        """Send a drive of this level. Return the frames, and the interlock's states."""
        frames, states = [], set()
        for _ in range(round(40 * seconds)):
            frames.append(frame := next(self.blocks))
            self.interlock.hear(frame)
            samples = frame.end + 3000 + np.arange(200)
            audio = level * np.sin(samples[:, None] * (0.11, 0.13))
            self.interlock.play(Block(audio.astype("f4"), 8000, samples[0]))
            self.interlock.review()
            states.add(self.interlock.state)
        return np.vstack([frame.audio for frame in frames]), states


def test_no_probe_plays_until_a_drive_is_wanted_and_then_it_is_short_and_quiet(tmp_path):
    bench = Bench(tmp_path)
    before, _ = bench.run(1)
    assert not before[:, 8:].any()
    bench.interlock.obey(WANTS)
    during, _ = bench.run(1.5)
    assert bench.interlock.state is PathCheckState.PASSED
    assert not bench.interlock.delays.any()
    assert 0 < during[:, 8:].any(axis=1).sum() < 8000
    assert convolve(bench.paths, during[:, 8:]).var() < 0.02 * before[:, :8].var()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda paths: paths * (1, -1), "Loudspeaker 1 seems inverted"),
        (lambda paths: paths * (0, 1), "Loudspeaker 0 is not heard"),
        (lambda paths: paths * (4, 1), "Loudspeaker 0 seems 12 dB louder"),
        (lambda paths: paths[:, :, ::-1], "Drive 0 comes from loudspeaker 1"),
    ],
)
def test_a_wrong_loudspeaker_is_named_and_no_drive_is_played(tmp_path, change, cause):
    bench = Bench(tmp_path, change)
    frames, states = bench.run(3.5, level=0.4)
    assert cause in bench.interlock.cause
    assert PathCheckState.PASSED not in states
    assert np.abs(frames[:, 8:]).max() < 0.13


@pytest.mark.parametrize(
    ("delay", "signal"), [(21.6, "fan"), (-30.3, "fan"), (2400, "fan"), (7.5, "noise")]
)
def test_a_changed_delay_is_taken_up(tmp_path, delay, signal):
    def later(paths):
        return np.pad(paths, ((delay, 0), (0, 0), (0, 0))) if delay > 100 else delayed(paths, delay)

    bench = Bench(tmp_path, later, signal)
    bench.run(0.3)
    while not bench.interlock.state.is_open and not bench.interlock.cause:
        bench.run(0.5, level=0.4)
    assert bench.interlock.delays == pytest.approx([delay, delay], abs=0.3)
    # The frames now obey the measured paths again.
    bench.run(0.5, level=0.4)
    first = bench.interlock.latest.end
    frames, _ = bench.run(1, level=0.4)
    alone = bench.source._wanted.simulation.record(first, 8000).audio
    assert nmse((frames[:, :8] - alone)[500:], convolve(bench.paths, frames[:, 8:])[500:]) < -22


def test_flagged_periods_cost_no_quiet_unless_the_delay_has_changed(tmp_path):
    bench = Bench(tmp_path)
    bench.run(2, level=0.05)

    def flagged(seconds):
        states = set()
        for _ in range(4 * seconds):
            bench.source.breaks += 1
            states |= bench.run(0.25, level=0.05)[1]
        return states

    assert flagged(4) == {PathCheckState.PASSED}
    bench.change(lambda paths: delayed(paths, 2))
    assert PathCheckState.CHECKING in flagged(6)
    assert bench.interlock.delays == pytest.approx([2, 2], abs=0.2)


def test_a_dead_microphone_is_not_taken_for_a_loudspeakers_fault(tmp_path):
    bench = Bench(tmp_path)
    loudest = np.sum(bench.paths[:, :, 0] ** 2, axis=0).argsort()[-3:]
    alive = np.r_[~np.isin(np.arange(8), loudest), 1, 1].astype("f4")
    bench.blocks = (frame._replace(audio=frame.audio * alive) for frame in bench.blocks)
    bench.run(3, level=0.05)
    assert bench.interlock.state is PathCheckState.PASSED


def test_capture_goes_on_while_a_probe_is_made(tmp_path, monkeypatch):
    bench, heard = Bench(tmp_path), []

    def probe_during_which_a_frame_comes(*arguments):
        capture = threading.Thread(target=bench.interlock.hear, args=[next(bench.blocks)])
        capture.start()
        capture.join(5)
        heard.append(not capture.is_alive())
        return Probe(*arguments)

    monkeypatch.setattr(interlock, "Probe", probe_during_which_a_frame_comes)
    bench.run(2, level=0.05)
    assert heard == [True]
    assert bench.interlock.state is PathCheckState.PASSED


def test_a_stream_that_is_opened_again_is_checked_again(tmp_path):
    bench = Bench(tmp_path)
    bench.run(2, level=0.05)
    bench.source.openings += 1
    assert PathCheckState.CHECKING in bench.run(0.5, level=0.05)[1]


def test_a_suspicion_silences_the_drive_that_waits(tmp_path):
    bench = Bench(tmp_path)
    assert bench.run(2, level=0.05)[0][-200:, 8:].any()
    bench.interlock.obey(Command("second", 0, False, 0.0))
    assert not bench.run(1)[0][64:, 8:].any()


@pytest.mark.parametrize(
    "flag", ["input_overflow", "input_underflow", "output_overflow", "output_underflow"]
)
def test_each_of_portaudios_flags_counts(flag):
    flags = dict.fromkeys(
        ["input_overflow", "input_underflow", "output_overflow", "output_underflow"], False
    )
    assert is_flagged(SimpleNamespace(**flags | {flag: True}))
    assert not is_flagged(SimpleNamespace(**flags))


def test_a_flag_makes_a_gap_only_of_whole_periods():
    assert [lost_samples(behind, 64) for behind in (-9, 20, 60, 140)] == [0, 0, 64, 128]


def test_the_playout_reports_the_drive_and_sends_it_early():
    playout, drive = Playout(2), noise(400, 2) / 10
    playout.advance([5, -3])
    playout.put(100, drive)
    taken = [playout.take(first, 50) for first in range(0, 600, 50)]
    reported, output = (np.vstack(parts) for parts in zip(*taken, strict=True))
    assert np.array_equal(reported[100:500], drive)
    assert np.allclose(np.c_[output[95:495, 0], output[103:503, 1]], drive, atol=1e-6)
