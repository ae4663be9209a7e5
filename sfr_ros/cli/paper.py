"""``sfr paper``."""

import argparse
from pathlib import Path

from sfr_ros.formats.outputs import make_folder
from sfr_ros.paper.datasets import read_responses
from sfr_ros.paper.paper import run_study
from sfr_ros.paper.report import check_folder
from sfr_ros.util.optional import pip_install, require
from sfr_ros.util.settings import INTEGER, NUMBER, Setting

_RUNS, _QUICK_RUNS = 50, 4


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("--out", metavar="DIR", required=True, help="the folder for the figures")
    parser.add_argument("--quick", action="store_true", help=f"{_QUICK_RUNS} runs, not {_RUNS}")
    text = "measured responses: a DTU .h5 file, a MeshRIR folder or a .mat line"
    parser.add_argument("--data", metavar="PATH", help=text)
    text = "distance between the points of a .mat line (default: %(default)g)"
    parser.add_argument("--spacing", metavar="M", default=0.03, help=text)
    parser.add_argument("--seed", default=0, help="(default: 0)")


def run(arguments: argparse.Namespace) -> None:
    """Check everything that can fail, then run."""
    seed = Setting("--seed", INTEGER, 0, "", bounds=(0, 2**31)).parse(arguments.seed)
    spacing = Setting("--spacing", NUMBER, 0, "", "m", (1e-4, 1)).parse(arguments.spacing)
    require("rir_generator", "The room experiments", pip_install("rir-generator"))
    data = read_responses(arguments.data, spacing) if arguments.data else None
    folder = Path(arguments.out)
    check_folder(folder)
    make_folder(folder)
    print(f"Wrote {run_study(folder, _QUICK_RUNS if arguments.quick else _RUNS, seed, data)}")
