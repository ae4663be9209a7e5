"""Limits and memory, in a child process under a cap on its address space."""

import subprocess
import sys

import pytest
from helpers import ROOT, write_rig

pytestmark = pytest.mark.timeout(300)


def capped(code, mebibytes=1024):
    script = (
        f"import resource; resource.setrlimit(resource.RLIMIT_AS, ({mebibytes << 20},) * 2)\n{code}"
    )
    done = subprocess.run(
        ["nice", sys.executable, "-c", script],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done.stdout + done.stderr


def test_past_a_limit_the_refusal_comes_before_the_allocation(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**33)
    cases = [
        {"geometry__microphones": "sphere(2000, 1)"},
        {"geometry__targets": "grid(90000, 90000, 0.001)"},
        {"geometry__targets": "disc(1000, 0.00001)"},
        {"geometry__targets": "huge.csv"},
        {"scene": "huge.csv"},
        {"window": 4000, "geometry__microphones": "sphere(40, 0.5)"},
        {"window": 1000, "geometry__targets": "sphere(90000, 0.05)"},
        {"window": 1000, "budget": 50, "selection": "paper"},
        {"window": 4000, "budget": 9000},
        {"window": 10**9},
        {"block_size": 10**9},
    ]
    rigs = [str(write_rig(tmp_path, f"{i}.yaml", **case)) for i, case in enumerate(cases)]
    lines = capped(
        f"from sfr_ros.cli.main import main\nfor rig in {rigs}: main(['design', rig])"
    ).splitlines()
    assert len(lines) == len(cases)
    assert all("the limit is" in line or "must be a whole number from" in line for line in lines), (
        lines
    )


def test_running_out_of_memory_within_the_limits_is_one_message(tmp_path):
    rig = str(write_rig(tmp_path, geometry__microphones="sphere(1000, 0.5)", quadrature_points=50))
    assert capped(f"from sfr_ros.cli.main import main; main(['design', {rig!r}])", 768).startswith(
        "sfr: Out of memory"
    )


@pytest.mark.parametrize(
    ("microphones", "targets", "window", "budget"),
    [
        ("sphere(64, 0.5)", "sphere(152, 0.3)", 200, 500),
        ("sphere(32, 0.1)", "circle(2, 0.05)", 512, 0),
        ("circle(8, 0.1)", "grid(100, 100, 0.002)", 10, 40),
    ],
)
def test_large_designs_fit_in_a_gibibyte(microphones, targets, window, budget):
    rig = f"read_positions({microphones!r}), read_positions({targets!r})"
    design = f"design({rig}, window={window}, budget={budget})"
    code = f"from sfr_ros import *; print(len({design}.samples))"
    assert capped(code) == f"{budget or 32 * window}\n"
