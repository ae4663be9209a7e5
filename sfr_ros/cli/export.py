"""``sfr export``."""

import argparse
import re
from pathlib import Path

import numpy as np

from sfr_ros.cli.inputs import LOG, fitted_to, rig_filter
from sfr_ros.estimator.filter import Filter, digest, for_raw_input
from sfr_ros.formats.export.assumptions import assumptions
from sfr_ros.formats.export.c_header import c_header
from sfr_ros.formats.export.folder import write_export
from sfr_ros.formats.export.jconvolver import jconvolver
from sfr_ros.formats.files import read_bytes, stored_kind
from sfr_ros.formats.outputs import refuse_overwrite
from sfr_ros.formats.rig.rig import Rig, read_rig
from sfr_ros.formats.stored.filter_file import read_filter
from sfr_ros.sources.conditioning import pascals_per_unit
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError, excerpt


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("source", metavar="RIG_OR_FILTER", help="a rig, filter or controller file")
    text = "one C99 header, or impulse responses with a jconvolver configuration"
    parser.add_argument("--format", choices=("c", "jconvolver"), required=True, help=text)
    parser.add_argument(
        "-o", "--output", metavar="DIR", required=True, help="the folder to write in"
    )
    parser.add_argument("--name", default="sfr", help="the prefix of every name (default: sfr)")
    text = "take the microphones in full scale, with the rig's gains and sensitivity in the taps"
    parser.add_argument("--fold-gains", action="store_true", help=text)
    text = "for a controller: the codec's rate, at which sfr_step is then called"
    parser.add_argument("--rate", metavar="HZ", help=text)


def run(arguments: argparse.Namespace) -> None:
    """Work everything out, and only then write."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", arguments.name):
        raise SfrError(
            f"--name is {excerpt(arguments.name)}. Use a letter, then letters, digits and _."
        )
    if not read_bytes(arguments.source, limits.ARCHIVE_BYTES).startswith(b"PK"):
        _export_rig(read_rig(arguments.source), arguments)
        return
    if arguments.fold_gains:
        raise SfrError(
            "--fold-gains needs a rig, which has the gains. Name a filter as its filter_file."
        )
    if stored_kind(arguments.source) == "controller":
        from sfr_ros.cli.export_controller import export_controller

        export_controller(arguments)
    else:
        _export_filter(read_filter(arguments.source), arguments, [])


def _export_rig(rig: Rig, arguments: argparse.Namespace) -> None:
    fir = rig_filter(rig)
    if arguments.fold_gains:
        fir = for_raw_input(fir, pascals_per_unit(fitted_to(rig, fir)).astype(float))
    _export_filter(fir, arguments, rig.files)
    if not arguments.fold_gains and {*rig.gain_factors, *rig.sensitivity} != {1}:
        print("Apply the rig's gains and sensitivity to its input, or export with --fold-gains.")


def _export_filter(fir: Filter, arguments: argparse.Namespace, inputs: list[str]) -> None:
    if arguments.rate:
        raise SfrError("--rate is for a controller. A filter runs at its rig's sample_rate.")
    name = arguments.name
    folder = Path(arguments.output)
    about = assumptions(fir, Path(arguments.source).name, arguments.fold_gains)
    responses: dict[str, np.ndarray] = {}
    if arguments.format == "c":
        path = folder / f"{name}_filter.h"
        text = c_header(fir, name, about)
    else:
        path = folder / f"{name}.conf"
        text, responses = jconvolver(fir, name, about)
    for target, paths in enumerate(fir.secondary_paths.swapaxes(0, 1) if fir.loudspeakers else []):
        responses[f"{name}_secondary_{target}.wav"] = paths
    refuse_overwrite([path, *(folder / file for file in responses)], [arguments.source, *inputs])
    write_export(path, name, text, responses, fir.sample_rate, identity=digest(fir))
    print(f"Wrote {path}" + f" and {len(responses)} WAV files" * bool(responses))
    unit = "full scale" if arguments.fold_gains else "pascals"
    print(
        f"It assumes {fir.sample_rate:g} Hz, {unit}, the rig's channel order and a horizon of "
        f"{fir.horizon}. Its first lines have the details."
    )
    if responses and fir.sample_rate % 1:
        text = (
            "A WAV header cannot hold the rate %g Hz, so it says %d Hz. Do not resample the taps."
        )
        LOG.warning(text, fir.sample_rate, round(fir.sample_rate))
