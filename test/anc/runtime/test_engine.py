"""The engine of the audio callback, run by hand."""

import platform
import shutil
import subprocess

import numpy as np
import pytest
from broadband import STEP, design, headrest, quieter
from exported import compile_c
from helpers import ROOT, nmse, noise
from numpy_controller.plain import PlainEngine
from real_sound import machine
from scipy import signal

from sfr_ros import SfrError
from sfr_ros.anc.runtime import library
from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.engine_types import EngineStatus, Program, Setup, Wiring
from sfr_ros.anc.runtime.library import is_compiled
from sfr_ros.anc.sources.fast_loop import FastLoop
from sfr_ros.estimator.convolution.stream import dense_stream
from sfr_ros.streaming.fractional_delay import delayed

pytestmark = pytest.mark.skipif(not is_compiled(), reason="sfr_ros was installed with no compiler")
SETUP = Setup(9, 2, 9, 2, 8000, 1, 1000)
WIRING = Wiring(tuple(range(9)), (1.0,) * 9)
FOR_EVER = 2**62


@pytest.fixture(scope="module")
def case():
    """The room, 2 s of its noise, and a program that was designed on other noise."""
    setup = headrest(3)
    learned, audio = np.split(setup.play(np.r_[machine(0), machine(1)][:40000]), [24000])
    return setup, audio, Program(design(setup, learned).loop, WIRING)


def close_loop(engine, setup, audio, events):
    """Return the ears and the drive. Each of ``events`` is called at its multiple of STEP."""
    room, sound = dense_stream(setup.paths[STEP:]), audio.copy()
    drive = np.zeros((len(audio) + STEP, 2))
    for n in range(0, len(audio), STEP):
        events.get(n, lambda: None)()
        now = sound[n : n + STEP]
        now += room.process(drive[n : n + len(now)])
        drive[n + STEP :][: len(now)] = engine.run(now[:, :9].astype("f4"))
    return sound[:, 9:], drive[STEP:]


def started(program, kind=Engine, until=FOR_EVER, limit=0.5):
    engine = kind(SETUP)
    assert engine.offer(program)
    engine.permit(until, limit)
    return engine


def scaled(program, factor):
    return program._replace(loop=program.loop._replace(control=factor * program.loop.control))


@pytest.mark.slow
@pytest.mark.parametrize("sanitizer", ["address,undefined", "thread"])
def test_three_threads_under_a_sanitizer(sanitizer, tmp_path):
    native = ROOT / "sfr_ros" / "anc" / "runtime"
    sources = ROOT / "test/anc/runtime/three_threads.c", native / "callback.c", native / "engine.c"
    flags = "-std=c11", "-Wno-pedantic", "-g", f"-fsanitize={sanitizer}", "-fno-sanitize-recover"
    compile_c(tmp_path, *flags, f"-I{native}", *sources, "-o", "trial", "-lm", "-pthread")
    # GCC 12's sanitizers cannot cope with the widest random placement of a new kernel.
    fixed = ["setarch", platform.machine(), "-R"]
    can_fix = shutil.which("setarch") and not subprocess.run([*fixed, "true"]).returncode
    for factor in ("1", "3"):
        command = [*(fixed if can_fix else []), tmp_path / "trial", factor]
        done = subprocess.run(command, capture_output=True, text=True, timeout=50)
        assert (done.returncode, done.stderr) == (0, "")
        assert int(done.stdout) > 1000


def test_python_lays_every_field_out_as_the_c_does(tmp_path):
    mirrors = {"sfr_fir": library.CFir, "sfr_rules": library.CRules, "sfr_design": library.CDesign}
    mirrors |= {"sfr_program": library.CProgram, "sfr_setup": library.CSetup}
    mirrors |= {"sfr_sample": library.CSample, "sfr_lean_watch": library.CLeanWatch}
    claims = [f"SFR_STATUS_COUNT == {len(EngineStatus._fields)}"]
    claims += [
        f"offsetof({name}, {field}) == {getattr(mirror, field).offset} && "
        f"sizeof((({name} *)0)->{field}) == {getattr(mirror, field).size}"
        for name, mirror in mirrors.items()
        for field, _ in mirror._fields_
    ]
    lines = ['#include "engine.h"', *(f'_Static_assert({each}, "");' for each in claims)]
    (tmp_path / "layout.c").write_text("\n".join(lines) + "\n")
    compile_c(tmp_path, "-std=c11", f"-I{ROOT / 'sfr_ros/anc/runtime'}", "-c", "layout.c")


def test_c_and_python_agree_through_a_hand_over_a_probe_and_a_lapse(case):
    setup, audio, program = case

    def drive_of(kind):
        engine = started(program, kind, until=9600)
        engine.queue(6000, noise(600, 2) / 100)
        events = {4800: lambda: engine.offer(scaled(program, 0.5))}
        return close_loop(engine, setup, audio[:10800], events)[1]

    compiled, plain = drive_of(Engine), drive_of(PlainEngine)
    assert nmse(plain, compiled) < -50
    assert compiled[9500:9600].all()
    assert not compiled[9600 + 32 :].any()


def test_it_is_silent_with_no_permission_and_keeps_the_limit_that_it_is_given(case):
    setup, audio, program = case
    assert not close_loop(started(program, until=0), setup, audio[:4800], {})[1].any()
    limited = close_loop(started(program, limit=0.01), setup, audio[:4800], {})[1]
    assert 0.0099 < np.abs(limited).max() <= np.float32(0.01)
    assert quieter(close_loop(started(program), setup, audio, {})[0][6000:], audio[6000:, 9:]) > 15


def test_a_hand_over_makes_no_click(case):
    """On a tone, whatever is far above it is the click."""
    loop = case[2].loop
    unheard = {
        name: 0 * getattr(loop, name) for name in ("feedback", "residual_filter", "reference")
    }
    unbounded = loop.bound._replace(secondary=0 * loop.bound.secondary, needs=np.full(2, 1e9))
    program = Program(loop._replace(**unheard, bound=unbounded), WIRING)
    tone = np.sin(2 * np.pi * 203 * np.arange(8000) / 8000)[:, None] * np.full(9, 0.01)
    engine = started(program)
    before = engine.run(tone[:6000])
    engine.offer(scaled(program, -1))
    drive = np.vstack([before, engine.run(tone[6000:])])
    high = signal.sosfilt(signal.butter(8, 1000, "high", fs=8000, output="sos"), drive, axis=0)
    assert engine.status().oldest_serial == 2
    assert np.abs(high[5000:]).max() < 0.01 * np.abs(drive).max()


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
def test_non_finite_input_mutes_and_non_finite_taps_are_refused(case, bad):
    setup, audio, program = case
    audio = audio.copy()
    audio[6000:6003, 2] = bad
    engine = started(program)
    drive = close_loop(engine, setup, audio[:14400], {})[1]
    assert np.abs(drive).max() <= 0.5
    assert not drive[6032:8000].any()
    assert drive[-100:].all()
    with pytest.raises(SfrError, match="not finite"):
        engine.offer(scaled(program, bad))


@pytest.mark.parametrize("factor", [2, 6])
def test_resampling_is_flat_quick_and_folds_nothing_into_the_band(factor):
    rate = 8000 * factor
    hertz = np.array([70, 1000, 7000, 7900])
    engine = Engine(SETUP._replace(inputs=4, factor=factor))
    engine.queue(0, np.sin(2 * np.pi * np.outer(np.arange(8000), hertz[:2]) / 8000) / 2)
    played = engine.run(np.sin(2 * np.pi * np.outer(np.arange(rate), hertz) / rate) / 2)
    heard = engine.collect(8000).audio[4000:, :4]
    gains = 20 * np.log10(8**0.5 * np.r_[heard.std(axis=0), played[rate // 2 :].std(axis=0)])
    assert np.abs(gains[[0, 1, 4, 5]]).max() < 0.1
    assert gains[2:4].max() < -59
    assert engine.lowpass.delay < 0.2e-3


@pytest.mark.parametrize("delays", [[5.5, -2.25], [-16.0, -16.5]])
def test_after_a_changed_delay_the_collected_drive_obeys_the_measured_paths(delays):
    loop = FastLoop(Engine(SETUP))
    drive = signal.sosfilt(signal.butter(6, 1000, fs=8000, output="sos"), noise(2000, 2), axis=0)
    loop.engine.run(np.zeros((100, 9)))
    loop.collect(100)
    loop.advance(delays)
    loop.playout.put(600, drive / 20)
    played, collected = [], []
    for _ in range(30):
        loop.feed(100)
        played.append(loop.engine.run(np.zeros((100, 9))))
        collected.append(loop.collect(100))
    assert [each.position for each in collected[1:]] == [
        each.position + len(each.audio) for each in collected[:-1]
    ]
    reported = np.vstack([each.audio[:, 9:] for each in collected])[600:2400]
    assert nmse(reported, drive[100:1900] / 20) < -40
    later = delayed(np.vstack(played)[:, None], np.array(delays))[600:2400, 0]
    assert nmse(reported, later) < -40
