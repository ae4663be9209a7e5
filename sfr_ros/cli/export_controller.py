"""``sfr export``, for a noise controller."""

import argparse
import warnings
from pathlib import Path

from sfr_ros.anc.formats.assumptions import controller_assumptions
from sfr_ros.anc.formats.c_controller import c_controller
from sfr_ros.anc.formats.controller_file import read_controller
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.lowpass import codec_factor
from sfr_ros.cli.inputs import LOG
from sfr_ros.estimator.model.loudspeakers import HIGHEST_CODEC_RATE
from sfr_ros.formats.export.folder import write_export
from sfr_ros.formats.outputs import refuse_overwrite
from sfr_ros.util.errors import SfrError
from sfr_ros.util.settings import NUMBER, Setting

_RATE = Setting("--rate", NUMBER, unit="Hz", bounds=(1, HIGHEST_CODEC_RATE))
_NOT_FROM_BOARD = (
    "The controller's paths are not from a take at %g Hz, so they may lack the resamplers' delay, "
    "and the guard would then mute it. Record a take on the board, and give that to 'sfr paths'."
)


def export_controller(arguments: argparse.Namespace) -> None:
    """Write the header of the controller that is the ``source``."""
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", UserWarning)
        controller = read_controller(arguments.source)
    for caution in cautions:
        LOG.warning("%s", caution.message)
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
