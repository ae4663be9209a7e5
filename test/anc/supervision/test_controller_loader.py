"""Which controller may play and for how long, on the simulation and with no ROS."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT

import sfr_ros
from sfr_ros.anc.runtime import library
from sfr_ros.anc.runtime.controller import encode_controller
from sfr_ros.anc.sources.engine_simulation import EngineSimulation
from sfr_ros.anc.sources.opening import open_playing
from sfr_ros.anc.supervision.control_messages import (
    LEASE_SECONDS,
    Command,
    PathCheckState,
    Status,
    controller_name,
)
from sfr_ros.anc.supervision.controller_loader import ControllerLoader
from sfr_ros.anc.supervision.interlock import OutputInterlock
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.sources.simulated.simulation import Simulation

RIG = read_rig(ROOT / "config" / "broadband.yaml").changed({"paths": "", "block_size": 400})
WANTS = Command("first", 0, True, 0.5)


@pytest.fixture(scope="module")
def designed():
    simulation = Simulation(RIG)
    paths = simulation._playing.responses[:512]
    heard = simulation.noise(0, 24000)
    given = {"body": "head", "loudspeakers": RIG.loudspeakers, "paths": paths[:, :8]}
    fir = sfr_ros.design(RIG.microphones, RIG.targets, **given)
    return fir, sfr_ros.design_controller(
        fir, heard[:, :8], heard[:, 8:], paths[:, 8:], motion=(0, 0)
    )


class Bench:
    def __init__(self, fir, controller):
        self.source = EngineSimulation(RIG)
        self.blocks = self.source.blocks()
        self.interlock = OutputInterlock(self.source)
        if fir:
            self.interlock.use(fir)
        self.loader = ControllerLoader(self.source, self.interlock)
        content = encode_controller(controller)
        self.loader.receive(content)
        self.command = WANTS._replace(controller=controller_name(content))

    @property
    def status(self):
        return self.loader.describe(Status())

    def run(self, seconds, renewing=True):
        """Return the drive."""
        drive = []
        for _ in range(round(20 * seconds)):
            frame = next(self.blocks).without_upstream()
            drive.append(frame.split()[1])
            self.interlock.hear(frame)
            if renewing:
                self.interlock.obey(self.command)
                self.loader.renew(LEASE_SECONDS)
            self.interlock.review()
            self.loader.review()
        return np.vstack(drive)

    def pass_check(self):
        for _ in range(16):
            if self.interlock.state is not PathCheckState.PASSED:
                assert not self.status.sounding
                self.run(0.5)
        assert self.interlock.state is PathCheckState.PASSED
        return self


def test_a_replayed_controller_never_plays_and_a_command_lasts_one_lease(designed):
    bench = Bench(*designed)
    assert not bench.run(1, renewing=False).any()
    bench.pass_check().run(1)
    sounds = bench.run(3, renewing=False).any(axis=1)
    assert np.flatnonzero(sounds)[-1] / 8000 == pytest.approx(LEASE_SECONDS, abs=0.06)
    assert sounds[:16000].all()


def test_a_controller_for_other_paths_never_plays(designed):
    fir, controller = designed
    loop = controller.loop._replace(feedback=np.roll(controller.loop.feedback, 3, axis=0))
    bench = Bench(fir, replace(controller, loop=loop)).pass_check()
    assert not bench.run(1)[800:].any()
    assert "other paths" in bench.status.refusal


def test_a_missing_filter_is_named_and_the_controller_plays_once_it_has_come(designed):
    fir, controller = designed
    bench = Bench(None, controller)
    assert not bench.run(1).any()
    assert "mic_array has no filter" in bench.status.refusal
    bench.interlock.use(fir)
    bench.pass_check().run(1)
    assert bench.status.sounding
    assert not bench.status.refusal


def test_the_limit_and_the_switch_act_and_an_inverted_loudspeaker_is_named(designed):
    bench = Bench(*designed).pass_check()
    assert np.abs(bench.run(1)).max() > 0.02
    bench.command = bench.command._replace(limit=0.01)
    assert 0.009 < np.abs(bench.run(0.5)[800:]).max() <= np.float32(0.01)
    assert bench.status.limited
    bench.command = bench.command._replace(limit=0.0)
    assert not bench.run(0.5)[800:].any()
    bench.command = bench.command._replace(limit=0.5)
    assert bench.run(1)[-800:].all()

    room = bench.source._wanted.simulation.feedback
    room.responses, room._stream = room.responses * (1, -1), None
    for _ in range(20):
        if not bench.interlock.cause:
            bench.run(0.5)
    assert "Loudspeaker 1 seems inverted" in bench.interlock.cause
    assert not bench.run(1)[800:].any()


def test_with_no_compiled_part_whatever_would_run_a_controller_says_what_to_install(monkeypatch):
    controller = sfr_ros.load(ROOT / "test" / "version_4" / "controller.npz")
    monkeypatch.setattr(library, "_MODULE", "sfr_ros.anc.runtime._absent")
    library.library.cache_clear()
    card = RIG.changed({"source.type": "device", "source.device": "any"})
    for start in (
        lambda: open_playing(card, int),
        lambda: open_playing(RIG, int),
        controller.stream,
    ):
        with pytest.raises(sfr_ros.SfrError, match="Install a C compiler"):
            start()
