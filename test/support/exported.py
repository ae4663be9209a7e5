"""Running exported filters through the real compiler and the real convolver."""

import shutil
import subprocess

import numpy as np
import pytest
from helpers import read_audio, write_audio

_MAIN = """
#include <stdio.h>
#include <time.h>
#include "sfr_filter.h"
static sfr_state state;
static float in[1 << 22], out[1 << 22];
int main(void) {
    size_t n = fread(in, sizeof(float) * SFR_INPUTS, (1 << 22) / SFR_INPUTS, stdin);
    sfr_step(&state, in, out);
    sfr_reset(&state);
    clock_t start = clock();
    for (size_t i = 0; i < n; i++) sfr_step(&state, in + i * SFR_INPUTS, out + i * SFR_TARGETS);
    fprintf(stderr, "%g", (double)(clock() - start) / CLOCKS_PER_SEC / n);
    return fwrite(out, sizeof(float) * SFR_TARGETS, n, stdout) != n;
}
"""


def compile_c(folder, *arguments, compiler="cc", std="c99"):
    if not shutil.which(compiler):
        pytest.skip(f"needs the C compiler {compiler}")
    flags = [f"-std={std}", "-Wall", "-Wextra", "-Werror", "-pedantic", "-O2"]
    subprocess.run([compiler, *flags, *arguments], cwd=folder, check=True, timeout=100)


def run_header(folder, audio):
    """Return the output of sfr_filter.h, and its seconds a sample."""
    (folder / "main.c").write_text(_MAIN)
    compile_c(folder, "main.c", "-o", "main")
    done = subprocess.run(
        [folder / "main"],
        input=audio.astype("f4").tobytes(),
        capture_output=True,
        check=True,
        timeout=60,
    )
    return np.frombuffer(done.stdout, "f4").reshape(len(audio), -1), float(done.stderr)


def run_fconvolver(folder, audio):
    if not shutil.which("fconvolver"):
        pytest.skip("needs fconvolver (Debian's jconvolver)")
    path, output = write_audio(folder.parent / "c_in.wav", audio), folder.parent / "c_out.wav"
    command = ["fconvolver", "-T", folder / "sfr.conf", path, output]
    subprocess.run(command, check=True, capture_output=True, timeout=60)
    return read_audio(output)
