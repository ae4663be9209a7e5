"""``sfr export``."""

import argparse
import re
from pathlib import Path

import numpy as np

from sfr_ros.cli.inputs import LOG, fitted_to, rig_filter
from sfr_ros.core import limits
from sfr_ros.core.atomic import replacing
from sfr_ros.core.errors import SfrError, excerpt
from sfr_ros.core.stream.filter import for_raw_input
from sfr_ros.io.audio import write_wav
from sfr_ros.io.export.assumptions import assumptions
from sfr_ros.io.export.c_header import c_header
from sfr_ros.io.export.jconvolver import jconvolver
from sfr_ros.io.files import make_folder, read_bytes, refuse_overwrite
from sfr_ros.io.rig.rig import read_rig
from sfr_ros.io.stored.filter_file import read_filter
from sfr_ros.sources.conditioning import pascals_per_unit


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("source", metavar="RIG_OR_FILTER", help="a rig file or a filter file")
    text = "one C99 header, or impulse responses with a jconvolver configuration"
    parser.add_argument("--format", choices=("c", "jconvolver"), required=True, help=text)
    parser.add_argument(
        "-o", "--output", metavar="DIR", required=True, help="the folder to write in"
    )
    parser.add_argument("--name", default="sfr", help="the prefix of every name (default: sfr)")
    text = "take the microphones in full scale, with the rig's gains and sensitivity in the taps"
    parser.add_argument("--fold-gains", action="store_true", help=text)


def run(arguments: argparse.Namespace) -> None:
    """Work everything out, and only then write."""
    name, source, folder = arguments.name, arguments.source, Path(arguments.output)
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise SfrError(f"--name is {excerpt(name)}. Use a letter, then letters, digits and _.")
    inputs = [source]
    scale = None
    if read_bytes(source, limits.ARCHIVE_BYTES).startswith(b"PK"):
        if arguments.fold_gains:
            raise SfrError(
                "--fold-gains needs a rig, which has the gains. Name the filter as its filter_file."
            )
        fir = read_filter(source)
    else:
        rig = read_rig(source)
        fir = rig_filter(rig)
        inputs += rig.files
        scale = pascals_per_unit(fitted_to(rig, fir)).astype(float)
    folded = arguments.fold_gains and scale is not None
    if scale is not None and folded:
        fir = for_raw_input(fir, scale)
    about = assumptions(fir, Path(source).name, folded)
    responses: dict[str, np.ndarray] = {}
    if arguments.format == "c":
        path, text = folder / f"{name}_filter.h", c_header(fir, name, about)
    else:
        path, (text, responses) = folder / f"{name}.conf", jconvolver(fir, name, about)
    for target, paths in enumerate(fir.secondary_paths.swapaxes(0, 1) if fir.loudspeakers else []):
        responses[f"{name}_secondary_{target}.wav"] = paths
    refuse_overwrite([path, *(folder / file for file in responses)], inputs)
    make_folder(folder)
    for file, taps in responses.items():
        write_wav(folder / file, [taps], round(fir.sample_rate), taps.shape[1], 0)
    with replacing(path) as scratch:
        scratch.write_text(text, "ascii")
    print(f"Wrote {path}" + f" and {len(responses)} WAV files" * bool(responses))
    unit = "full scale" if folded else "pascals"
    print(
        f"It assumes {fir.sample_rate:g} Hz, {unit}, the rig's channel order and a horizon of "
        f"{fir.horizon}. Its first lines have the details."
    )
    if scale is not None and not folded and (scale != 1).any():
        print("Apply the rig's gains and sensitivity to its input, or export with --fold-gains.")
    if responses and fir.sample_rate % 1:
        LOG.warning(
            "A WAV header cannot hold the rate %g Hz, so it says %d Hz. "
            "The taps are for %g Hz: do not resample them.",
            fir.sample_rate,
            round(fir.sample_rate),
            fir.sample_rate,
        )
