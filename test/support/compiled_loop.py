"""An exported controller in a closed loop, with the room in C too."""

import subprocess
import tempfile

import numpy as np
from exported import compile_c

from sfr_ros.anc.formats.c_controller import c_controller
from sfr_ros.estimator.convolution.stream import as_weights, padded_alike

#: The samples from one pose of a moving head to the next.
POSE_STEP = 128
_LOOP = """
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "sfr_filter.h"
static sfr_state state;
static float *read_floats(long count) {
    float *values = malloc((count + 1) * sizeof(float));
    if (fread(values, sizeof(float), count, stdin) != (size_t)count) exit(1);
    return values;
}
int main(void) {
    float *sizes = read_floats(9), drive[SFR_OUTPUTS] = {0};
    const long samples = sizes[0], points = sizes[1], size = sizes[2], start = sizes[3];
    float *paths = read_floats(2 * points * size), *sound = read_floats(samples * points);
    float *gains = read_floats(SFR_INPUTS), *past = calloc(2 * size, sizeof(float));
    const long poses = sizes[4], step = sizes[5], change_size = sizes[6];
    float *changes = read_floats(2 * poses * points * change_size);
    float *reported = read_floats(6 * poses);
    long at = 0;
    sfr_reset(&state);
    for (long n = 0; n < samples; n++) {
        const float *played = sfr_push(past, &at, size, drive, SFR_OUTPUTS);
        float *now = sound + n * points, mode;
        for (long p = 0; p < points; p++)
            now[p] += sfr_dot(paths + ((n >= start) * points + p) * size, played, size);
        for (long p = 0; poses && p < points; p++) {
            const long pose = (n >= start) * poses + n / step;
            const float *change = changes + (pose * points + p) * change_size;
            const float share = (float)(n % step) / step;
            now[p] += (1 - share) * sfr_dot(change, played, change_size);
            now[p] += share * sfr_dot(change + points * change_size, played, change_size);
        }
#ifdef SFR_TARGETS
        /* An infinite pose stands for a tracker that says nothing. Fast math cannot compare it. */
        const unsigned infinite = 0x7f800000;
        if (poses && n % step == 0 && memcmp(reported + 6 * (n / step), &infinite, 4))
            sfr_move(&state, reported + 6 * (n / step));
#endif
        if (n == start && sizes[7] > 0.0f) sfr_warm(&state, sizes[8]);
        for (long k = 0; n >= start && k < SFR_INPUTS; k++) now[k] *= gains[k];
        sfr_step(&state, now, drive);
        mode = state.now.mode == SFR_LATCHED ? 2 : state.now.mode == SFR_PAUSED && state.now.pause;
        fwrite(now + SFR_INPUTS, sizeof(float), points - SFR_INPUTS, stdout);
        fwrite(drive, sizeof(float), SFR_OUTPUTS, stdout);
        fwrite(&mode, sizeof(float), 1, stdout);
    }
    free(sizes), free(paths), free(sound), free(gains), free(past), free(changes), free(reported);
    return 0;
}
"""


class CompiledLoop:
    """An exported controller in a closed loop, with the room in C too."""

    def __init__(self, controller, folder, *flags, compiler="cc", runner=(), factor=1):
        (folder / "sfr_filter.h").write_text(c_controller(controller, "sfr", [], factor))
        (folder / "loop.c").write_text(_LOOP)
        compile_c(folder, *flags, "loop.c", "-o", "loop", compiler=compiler)
        self._command = [*runner, folder / "loop"]

    def run(self, setup, audio, broken=None, start=0, gains=None, head=None, warming=None):
        """Return the ears, the drive, and 1 where it has tripped or 2 where latched.

        From ``start`` on the paths are ``broken``, or become what that function makes of them, and
        the sensors have these ``gains``. ``head`` is a ``moving_sweep.Head``. A thermometer says
        ``warming`` at ``start``.
        """
        act = broken if callable(broken) else lambda paths: paths
        broken = act(setup.paths) if broken is None or callable(broken) else broken
        rows = np.array([as_weights(paths[1:])[1] for paths in padded_alike(setup.paths, broken)])
        gains = np.ones(setup.sensors) if gains is None else gains
        moving, head_sizes = [], (0, 1, 0)
        if head:
            poses, lags, _, drives = head.changes.shape
            changes = head.changes.swapaxes(0, 1).reshape(lags, -1, drives)
            moving = [as_weights(each[1:])[1].ravel() for each in (changes, act(changes))]
            moving.append(head.reported.ravel())
            head_sizes = poses, POSE_STEP, (lags - 1) * drives
        sizes = len(audio), *rows.shape[1:], start, *head_sizes, warming is not None, warming or 0
        given = np.concatenate([sizes, rows.ravel(), audio.ravel(), gains, *moving])
        # A pipe would take longer than the loop itself.
        with tempfile.TemporaryFile() as file:
            given.astype("f4").tofile(file)
            file.seek(0)
            done = subprocess.run(self._command, stdin=file, capture_output=True, timeout=100)
        assert done.returncode == 0, done.stderr.decode()
        output = np.frombuffer(done.stdout, "f4").reshape(len(audio), -1).astype(float)
        return output[:, : setup.ears], output[:, setup.ears : -1], output[:, -1]
