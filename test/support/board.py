"""A board with a codec at 48 kHz: its takes, its closed loop, and the cycles of its Cortex-M7."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from bodies import EARS, HEADREST
from exported import compile_c
from headrest import SPEAKERS
from helpers import noise, write_audio, write_rig
from scipy.signal import fftconvolve, resample_poly

from sfr_ros.cli.main import main

RATE, FACTOR = 48000, 6
CORTEX_M7 = "-mcpu=cortex-m7", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv5-d16", "-ffreestanding"
#: Of a 480 MHz processor, in one sample at 8 kHz.
CYCLES = 60_000
RIG = {"geometry__microphones": HEADREST, "geometry__targets": EARS, "geometry__body": "head"}
RIG |= {"geometry__loudspeakers": SPEAKERS, "paths": "paths.npz", "upstream_channels": [8]}
RIG |= {"loudspeaker_channels": [9, 10], "geometry__motion": [0.0, 0.0]}

#: It has no C library, so it talks to Linux by itself.
_BARE = """
#include "sfr_filter.h"
static sfr_state state;
static float in[FRAMES][SFR_INPUTS], out[FRAMES][SFR_OUTPUTS];
static void call(long number, long first, void *second, long third) {
    register long r7 __asm__("r7") = number, r0 __asm__("r0") = first, r2 __asm__("r2") = third;
    register void *r1 __asm__("r1") = second;
    __asm__ volatile("svc 0" : "+r"(r0) : "r"(r7), "r"(r1), "r"(r2) : "memory");
}
extern "C" void *memset(void *to, int value, unsigned bytes) {
    for (unsigned i = 0; i < bytes; i++) ((volatile char *)to)[i] = (char)value;
    return to;
}
extern "C" __attribute__((noinline)) void step(long n) { sfr_step(&state, in[n], out[n]); }
extern "C" void _start(void) {
    call(3, 0, in, sizeof in);
    for (long n = 0; n < FRAMES; n++) step(n);
    call(4, 1, out, sizeof out);
    call(1, 0, 0, 0);
}
"""


def at_codec_rate(setup, audio):
    """The setup and its noise at 48 kHz."""
    paths = resample_poly(setup.paths[:400], FACTOR, 1) / FACTOR
    paths[:72] = 0
    return setup._replace(paths=paths), resample_poly(audio, FACTOR, 1)


def hear(drive, paths):
    return fftconvolve(drive[:, None], paths, axes=0).sum(axis=2)[: len(drive)]


def design_from_takes(folder, setup, learned, offsets=0.0, **settings):
    """Do as the manual says, with a take and the noise at 48 kHz. Return the controller's file."""
    drive = 0.05 * noise(3 * RATE, 2)
    heard = hear(drive, setup.paths[:, :9]) + 1e-5 * noise(3 * RATE, 9)[::-1] + offsets
    take = write_audio(folder / "take.wav", np.c_[heard, drive], RATE)
    recording = np.pad(learned[:, :9] + offsets, ((0, 0), (0, 2)))
    machine = write_audio(folder / "noise.wav", recording, RATE)
    rig, path = write_rig(folder, **RIG | settings), folder / "controller.npz"
    for command in (
        ("paths", rig, take, "-o", folder / "paths.npz"),
        ("controller", rig, machine, "-o", path),
        ("export", path, "--format", "c", "--rate", RATE, "-o", folder),
    ):
        assert main(list(map(str, command))) == 0
    return path


def run_on_cortex_m7(folder, frames, *options):
    """Run the folder's header under qemu, compiled as C++ at -O2. Return the drive."""
    if not shutil.which("qemu-arm"):
        pytest.skip("needs qemu-user")
    (folder / "bare.cpp").write_text(_BARE)
    flags = *CORTEX_M7, "-nostdlib", "-fno-exceptions", f"-DFRAMES={len(frames)}"
    compile_c(folder, *flags, "bare.cpp", "-o", "bare", compiler="arm-none-eabi-g++", std="gnu++14")
    frames.astype("f4").tofile(folder / "frames")
    with open(folder / "frames") as given:
        command = ["qemu-arm", *options, folder / "bare"]
        played = subprocess.check_output(command, stdin=given, timeout=100)
    return np.frombuffer(played, "f4").reshape(len(frames), -1)


def _as_llvm_takes_it(instructions):
    """It would charge a call 100 cycles, but the callee is in the trace. It cannot time a
    comparison of floats, which counts as a subtraction, or IT, whose block counts in full."""
    spellings = {r"\w+ <.*>": "there", "^bl\t": "b\t", r"^(\w+)\.w\t": r"\1\t"}
    spellings[r"vcmpe?\.f32\t(\w+), .*"] = r"vsub.f32\ts31, \1, \1"
    spellings[r"(vmov\.f32\t\w+), #\d+"] = r"\1, #1.0"
    conditional = 0
    for text in instructions:
        if conditional:
            text, conditional = re.sub(r"^(\w+)\w\w\b", r"\1", text), conditional - 1
        elif block := re.match(r"i(t[te]*)\t", text):
            text, conditional = "mov\tip, ip", len(block[1])
        for pattern, replacement in spellings.items():
            text = re.sub(pattern, replacement, text)
        yield text


def instructions_a_sample(folder, frames, factor):
    """Return each instruction that the last ``factor`` frames take."""
    run_on_cortex_m7(folder, frames, "-singlestep", "-d", "exec,nochain", "-D", folder / "trace")
    listing = subprocess.check_output(
        ["arm-none-eabi-objdump", "-d", "--no-show-raw-insn", folder / "bare"], text=True
    )
    code = {int(at, 16): text for at, text in re.findall(r"^ +(\w+):\t([^;@\n]*)", listing, re.M)}
    entry = int(re.search(r"^(\w+) <step>:", listing, re.M)[1], 16)
    trace = [int(at, 16) for at in re.findall(r"\[\w+/(\w+)/", (folder / "trace").read_text())]
    first = np.flatnonzero(np.equal(trace, entry))[-factor]
    code = dict(zip(code, _as_llvm_takes_it(code.values()), strict=True))
    return [code[at] for at in trace[first:]]


def cycles_a_sample(folder, frames, factor):
    """Have llvm-mca time those."""
    lines = instructions_a_sample(folder, frames, factor)
    timed = subprocess.check_output(
        ["llvm-mca", "-mtriple=thumbv7em-none-eabi", "-mcpu=cortex-m7", "-iterations=1"]
        + ["-all-views=false", "-summary-view"],
        input=".syntax unified\n" + "\n".join(line for line in lines if "svc" not in line),
        text=True,
        timeout=100,
    )
    assert int(re.search(r"Instructions: +(\d+)", timed)[1]) > 0.99 * len(lines)
    return int(re.search(r"Total Cycles: +(\d+)", timed)[1])
