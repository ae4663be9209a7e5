"""A controller's header on a board: C++, the codec's rate, offsets, and a Cortex-M7."""

import re
import subprocess

import board
import numpy as np
import pytest
from broadband import close_loop, design, headrest, quieter
from compiled_loop import CompiledLoop
from exported import compile_c
from helpers import ROOT, nmse, noise
from real_sound import machine
from scipy.signal import resample_poly

import sfr_ros
from sfr_ros.anc.formats.c_controller import c_controller
from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.engine_types import Program, Setup, Wiring
from sfr_ros.anc.runtime.library import is_compiled
from sfr_ros.estimator.convolution.stream import dense_stream

#: In pascals: 40 times the sound at the array, on each sensor in one direction or the other.
OFFSETS = 2.0 * (-1) ** np.arange(9)
ENGINE = Setup(9, 2, 9, 2, 8000, board.FACTOR, 1000)
PERIOD = 72


@pytest.fixture(scope="module")
def slow():
    setup = headrest(3)
    return setup, *np.split(setup.play(np.r_[machine(0), machine(1)][:56000]), [36000])


@pytest.fixture(scope="module")
def fast(slow, tmp_path_factory):
    """The folder with the export, the room at 48 kHz, and noise to learn from and to score on."""
    setup, audio = board.at_codec_rate(slow[0], np.vstack(slow[1:]))
    learned, audio = np.split(audio, [board.FACTOR * len(slow[1])])
    folder = tmp_path_factory.mktemp("board")
    board.design_from_takes(folder, setup, learned, OFFSETS)
    return folder, setup, learned, audio


def through_engine(engine, setup, audio):
    room, sound = dense_stream(setup.paths[PERIOD:]), audio.copy()
    drive = np.zeros((PERIOD, 2))
    for now in np.split(sound, range(PERIOD, len(sound), PERIOD)):
        now += room.process(drive[: len(now)])
        drive = engine.run(now[:, :9])
    return sound[:, 9:]


def as_the_nodes_do(setup, learned):
    """Measure the paths and hear the noise through the callback, and design on what it gave."""
    engine = Engine(ENGINE)
    engine.queue(0, 0.03 * noise(16000, 2))
    through_engine(engine, setup, np.zeros((96000, 11)))
    heard, drive = np.hsplit(engine.collect(16000).audio, [9])
    paths = sfr_ros.measure_paths(drive, heard, 8000)
    parts = []
    for part in np.array_split(learned[:, :9], 2):
        engine.run(part)
        parts.append(engine.collect(len(part) // board.FACTOR).audio[:, :9])
    array, upstream = np.hsplit(np.vstack(parts), [8])
    rig = {"body": "head", "loudspeakers": board.SPEAKERS, "paths": paths[:, :8]}
    fir = sfr_ros.design(board.HEADREST, board.EARS, **rig)
    return sfr_ros.design_controller(fir, array, upstream, paths[:, 8:], motion=(0, 0))


def score(ears, audio):
    return quieter(
        *(resample_poly(each[-72000:], 1, board.FACTOR) for each in (ears, audio[:, 9:]))
    )


@pytest.mark.skipif(not is_compiled(), reason="sfr_ros was installed with no compiler")
def test_at_48_khz_and_with_offsets_it_is_as_quiet_as_the_nodes(fast, tmp_path):
    folder, setup, learned, audio = fast
    engine = Engine(ENGINE)
    engine.offer(Program(as_the_nodes_do(setup, learned).loop, Wiring(range(9), [1.0] * 9)))
    engine.permit(2**62, 0.5)
    nodes = score(through_engine(engine, setup, audio), audio)
    loop = CompiledLoop(sfr_ros.load(folder / "controller.npz"), tmp_path, "-O3", factor=6)
    ears, drive, mode = loop.run(setup, audio + np.r_[OFFSETS, 0, 0])
    print(f"The nodes' engine: {nodes:.1f} dB. The header: {score(ears, audio):.1f} dB.")
    assert nodes > 12
    assert score(ears, audio) > nodes - 1
    assert not mode.any()
    assert np.abs(drive[-72000:].mean(axis=0)).max() < 0.01 * drive.std()


def test_an_offset_costs_the_stream_nothing(slow):
    setup, learned, audio = slow
    controller, audio = design(setup, learned), audio[:9600]
    clean = close_loop(controller, setup, audio)[1]
    assert nmse(close_loop(controller, setup, audio + np.r_[OFFSETS, 0, 0])[1], clean) < -50


@pytest.mark.parametrize("processor", ["host", "Cortex-M7"])
@pytest.mark.parametrize("std", ["c99", "c++14", "c++17"])
def test_every_kind_of_header_compiles_with_no_warning(fast, processor, std, sfr, tmp_path):
    moving = ROOT / "test" / "version_5" / "controller.npz"
    exports = {
        "still": [fast[0] / "controller.npz", "--rate", 48000],
        "moving": [moving],
        "both": [moving, "--rate", 48000],
        "ear": [ROOT / "test" / "version_3" / "filter.npz"],
    }
    lines = []
    for name, source in exports.items():
        assert sfr("export", *source, "--format", "c", "--name", name, "-o", tmp_path)[0] == 0
        move = f"{name}_move(s, in);" * (source[0] == moving)
        lines += [
            f'#include "{name}_filter.h"',
            f"void {name}({name}_state *s, float *in, float *out)",
        ]
        lines += [f"{{ {name}_reset(s); {move} {name}_step(s, in, out); }}"]
    (tmp_path / "all.c").write_text("\n".join(lines) + "\n")
    compiler, flags = "gcc" if std == "c99" else "g++", ["-Wdouble-promotion", "-Wshadow"]
    if processor != "host":
        compiler = f"arm-none-eabi-{compiler}"
        flags += [*board.CORTEX_M7, "-mfpu=fpv5-sp-d16", "-fno-exceptions"]
    compile_c(tmp_path, *flags, "-c", "all.c", compiler=compiler, std=std)
    if processor != "host":
        needed = subprocess.check_output(["arm-none-eabi-nm", "-u", tmp_path / "all.o"], text=True)
        assert set(needed.split()) <= {"U", "memset"}


@pytest.mark.skipif(not is_compiled(), reason="sfr_ros was installed with no compiler")
def test_an_emulated_cortex_m7_plays_what_the_callback_does(fast):
    folder, _, _, audio = fast
    frames = audio[:12000, :9] + OFFSETS
    frames[11000, 3] = np.nan
    engine = Engine(ENGINE)
    engine.offer(Program(sfr_ros.load(folder / "controller.npz").loop, Wiring(range(9), [1] * 9)))
    engine.permit(2**62, 0.5)
    drive = board.run_on_cortex_m7(folder, frames)
    assert drive[10000:11000].all()
    assert not drive[-300:].any()
    assert nmse(drive, engine.run(frames)) < -60


def test_on_a_cortex_m7_the_sums_stay_in_registers(fast):
    folder, _, _, audio = fast
    products = int(re.search(r"Cost: (\d+)", (folder / "sfr_filter.h").read_text())[1])
    assert len(board.instructions_a_sample(folder, audio[:12, :9], board.FACTOR)) < 4.5 * products


def test_the_header_states_its_flash_and_its_ram(fast, tmp_path):
    moving = sfr_ros.load(ROOT / "test" / "version_5" / "controller.npz")
    for header in ((fast[0] / "sfr_filter.h").read_text(), c_controller(moving, "sfr", [])):
        (tmp_path / "sfr_filter.h").write_text(header)
        move = "sfr_move(&state, in);" * ("sfr_move" in header)
        (tmp_path / "m7.c").write_text(
            '#include "sfr_filter.h"\nstatic sfr_state state;\n'
            f"void step(float *in, float *out) {{ {move} sfr_step(&state, in, out); }}\n"
        )
        compile_c(tmp_path, *board.CORTEX_M7, "-c", "m7.c", compiler="arm-none-eabi-gcc")
        sizes = subprocess.check_output(["arm-none-eabi-size", "-A", tmp_path / "m7.o"], text=True)
        for section, stated in ((".rodata", "Flash"), (".bss", "RAM")):
            found = int(re.search(rf"{section} +(\d+)", sizes)[1])
            assert int(re.search(rf"{stated}: about (\d+)", header)[1]) == pytest.approx(
                found, 0.05
            )


def test_the_manuals_example_compiles_both_ways(fast):
    page = (ROOT / "docs" / "how-to" / "board.md").read_text()
    (fast[0] / "example.cpp").write_text(re.search(r"```cpp\n(.*?)```", page, re.S)[1])
    for flags in ([], ["-DMEASURE"]):
        flags += [*board.CORTEX_M7, "-c", "example.cpp"]
        compile_c(fast[0], *flags, compiler="arm-none-eabi-g++", std="c++14")


def test_a_rate_that_the_controller_was_not_made_for_is_named(fast, sfr, tmp_path):
    def export(source, *options):
        return sfr("export", source, "--format", "c", "-o", tmp_path, *options)[::2]

    own, other = fast[0] / "controller.npz", ROOT / "test" / "version_4" / "controller.npz"
    assert export(own, "--rate", 48000) == (0, "")
    for arguments, status, text in (
        ((own, "--rate", 44100), 1, "no multiple of the controller's 8000 Hz"),
        ((own, "--rate", 96000), 1, "recorded at 48000 Hz"),
        ((own,), 0, "--rate 48000 includes them"),
        ((other, "--rate", 48000), 0, "not from a take at 48000 Hz"),
        ((ROOT / "test/version_3/filter.npz", "--rate", 48000), 1, "is for a controller"),
    ):
        found, said = export(*arguments)
        assert (found, text in said) == (status, True), said
