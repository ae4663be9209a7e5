"""``sfr export``."""

import argparse
import re
import warnings
from pathlib import Path

import numpy as np

from sfr_ros.anc.formats.assumptions import controller_assumptions
from sfr_ros.anc.formats.c_controller import c_controller
from sfr_ros.anc.formats.controller_file import read_filter_or_controller
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.lowpass import codec_factor
from sfr_ros.cli.inputs import LOG, fitted_to, rig_filter
from sfr_ros.estimator.filter import Filter, digest, for_raw_input
from sfr_ros.estimator.model.loudspeakers import HIGHEST_CODEC_RATE
from sfr_ros.formats.export.assumptions import assumptions
from sfr_ros.formats.export.c_header import c_header
from sfr_ros.formats.export.folder import write_export
from sfr_ros.formats.export.jconvolver import jconvolver
from sfr_ros.formats.files import read_bytes
from sfr_ros.formats.outputs import refuse_overwrite
from sfr_ros.formats.rig.rig import Rig, read_rig
from sfr_ros.sources.conditioning import pascals_per_unit
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError, excerpt
from sfr_ros.util.settings import NUMBER, Setting

_RATE = Setting("--rate", NUMBER, unit="Hz", bounds=(1, HIGHEST_CODEC_RATE))
_NOT_FROM_BOARD = (
    "The controller's paths are not from a take at %g Hz, so they may lack the resamplers' delay, "
    "and the guard would then mute it. Record a take on the board, and give that to 'sfr paths'."
)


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
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", UserWarning)
        stored = read_filter_or_controller(arguments.source)
    for caution in cautions:
        LOG.warning("%s", caution.message)
    if isinstance(stored, Controller):
        _export_controller(stored, arguments)
    else:
        _export_filter(stored, arguments, [])


def _export_rig(rig: Rig, arguments: argparse.Namespace) -> None:
    fir = rig_filter(rig)
    if arguments.fold_gains:
        fir = for_raw_input(fir, pascals_per_unit(fitted_to(rig, fir)).astype(float))
    _export_filter(fir, arguments, rig.files)
    if not arguments.fold_gains and {*rig.gain_factors, *rig.sensitivity} != {1}:
        print("Apply the rig's gains and sensitivity to its input, or export with --fold-gains.")


def _export_controller(controller: Controller, arguments: argparse.Namespace) -> None:
    if arguments.format != "c":
        raise SfrError("A convolver cannot run a controller's guard and limit. Use --format c.")
    factor = _factor(controller, arguments.rate)
    rate = factor * controller.sample_rate
    if controller.origin.caution:
        LOG.warning(controller.origin.caution)
    about = controller_assumptions(controller, Path(arguments.source).name, rate)
    path = Path(arguments.output, f"{arguments.name}_filter.h")
    refuse_overwrite([path], [arguments.source])
    text = c_controller(controller, arguments.name, about, factor)
    write_export(path, arguments.name, text, {}, rate, identity=text)
    print(f"Wrote {path}")
    print(
        f"It assumes {rate:g} Hz, pascals, and the round trip of the measured paths. Its first "
        "lines have the details."
    )


def _factor(controller: Controller, wanted: str | None) -> int:
    """Return how many times faster than the controller the header is called."""
    own, designed = controller.sample_rate, controller.origin.codec_rate
    rate = _RATE.parse(wanted) if wanted else own
    factor = codec_factor(rate, own)
    if not factor:
        raise SfrError(
            f"--rate {rate:g} is no multiple of the controller's {own:g} Hz. Design it with a "
            "sample_rate that divides the codec's."
        )
    if designed and wanted and rate != designed:
        raise SfrError(
            f"The controller's paths were recorded at {designed:g} Hz. Export it with --rate "
            f"{designed:g}, or record them on the board at {rate:g} Hz."
        )
    if designed and not wanted:
        text = "The controller counts on the resamplers for %g Hz. --rate %g includes them."
        LOG.warning(text, designed, designed)
    if factor > 1 and not designed:
        LOG.warning(_NOT_FROM_BOARD, rate)
    return factor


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
