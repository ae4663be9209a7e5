"""Print the benchmarks' table. Each ratio compares two things measured in this one run."""

import argparse
import importlib
import os
import platform
import sys
from pathlib import Path

from sfr_ros.util.children import keep_dds_local, limit_blas_threads

SECTIONS = (
    "arrays",
    "tuning",
    "design",
    "streaming",
    "relay",
    "reaction",
    "blocks",
    "growth",
    "delay",
    "learning",
    "real",
    "long",
    "bodies",
    "control",
    "following",
    "probe",
    "measuring",
    "broadband",
    "rooms",
    "faults",
    "heads",
    "leaning",
    "placement",
    "board",
    "callback",
    "periods",
)


def main() -> int:
    """Run the chosen sections, and fail if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()}. Choose from {', '.join(SECTIONS)}.")
    prepare()
    # It imports NumPy, whose threads must be limited first.
    from timing import Verdict

    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | Result | Target | Holds |\n|---|---|---|---|")
    missed = False
    for section in sections:
        for row in importlib.import_module(f"bench_{section}").rows():
            verdict = {True: Verdict.HOLDS, False: Verdict.MISSED}.get(row.holds, row.holds)
            holds = verdict.value if verdict else ""
            print(f"| {row.work} | {row.result} | {row.target} | {holds} |", flush=True)
            missed |= verdict is Verdict.MISSED
    return int(missed)


def prepare() -> None:
    """Use one BLAS thread, keep DDS on this machine, and find the tests' reference and harness."""
    limit_blas_threads()
    keep_dds_local()
    sys.path.append(str(Path(__file__).parents[1] / "test" / "support"))


if __name__ == "__main__":
    sys.exit(main())
