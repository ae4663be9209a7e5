"""Time and peak memory at ten times the size, each in a process of its own."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from helpers import noise, write_audio, write_rig
from timing import Row, span

_TIMED = """
import re, time, sfr_ros.api, sfr_ros.cli.reconstruct
from sfr_ros import design, read_positions
from sfr_ros.cli.main import main
start = time.perf_counter()
{}
print(time.perf_counter() - start)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def cost(code: str) -> tuple[float, float]:
    """Return the seconds and the peak MiB of ``code``."""
    command = [sys.executable, "-c", _TIMED.format(code)]
    done = subprocess.run(command, check=True, capture_output=True, text=True, timeout=300)
    seconds, kibibytes = done.stdout.split()[-2:]
    return float(seconds), int(kibibytes) / 1024


def _design(
    microphones: int = 50, window: int = 20, targets: int = 152, budget: int = 0
) -> tuple[float, float]:
    shapes = f"sphere({microphones}, 0.5)", f"line({targets}, (-1, 0, 0), (1, 0, 0))"
    return cost(f"design(*map(read_positions, {shapes}), window={window}, budget={budget})")


def _growth(work: str, small: tuple[float, float], large: tuple[float, float]) -> Row:
    time = f"{large[0] / small[0]:.1f}× the time ({span(large[0])})"
    return Row(work, f"{time}, {large[1] / small[1]:.1f}× the memory ({large[1]:.0f} MiB)")


def rows() -> Iterator[Row]:
    """Yield the rows."""
    for budget in (0, 189):
        base, kind = _design(budget=budget), f"K = {budget}" if budget else "all samples"
        for name, size in (("microphones", 500), ("window", 200), ("targets", 1520)):
            yield _growth(f"10× the {name}, {kind}", base, _design(budget=budget, **{name: size}))
    with tempfile.TemporaryDirectory() as name:
        folder, costs = Path(name), []
        for seconds in (60, 600):
            path = write_audio(folder / "in.wav", noise(8000 * seconds) / 10, subtype="PCM_16")
            arguments = ["reconstruct", write_rig(folder), path, "-o", folder / "out.wav"]
            costs.append(cost(f"assert main({list(map(str, arguments))}) == 0"))
    yield _growth("10× the recording (600 s), `sfr reconstruct`", *costs)
    time, memory = _design(64, 200, budget=500)
    result = f"{span(time)}, {memory:.0f} MiB"
    yield Row(
        "64 microphones, W = 200, K = 500", result, "30 s, 1 GiB", time < 30 and memory < 1024
    )
    time, memory = _design(targets=10_000, budget=189)
    result = f"{span(time)}, {memory:.0f} MiB"
    yield Row("10,000 targets, K = 189", result, "below a P × P matrix (763 MiB)", memory < 763)
