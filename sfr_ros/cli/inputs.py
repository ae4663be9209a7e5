"""The RIG and INPUT arguments that several subcommands share."""

import argparse
import logging
import math
import os
from collections.abc import Iterable, Iterator

import numpy as np

from sfr_ros.estimator.convolution.driven import NoiseAlone
from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.model.loudspeakers import as_paths
from sfr_ros.estimator.model.scene import Scene
from sfr_ros.estimator.model.sphere import body_text
from sfr_ros.estimator.problem import Problem
from sfr_ros.formats.messages.bags import is_bag
from sfr_ros.formats.outputs import refuse_overwrite
from sfr_ros.formats.rig.rig import Rig, read_rig
from sfr_ros.formats.samples.reading import count_channels
from sfr_ros.formats.stored.filter_file import read_filter
from sfr_ros.quality.channels.waveform import clipping_sensors
from sfr_ros.sources.conditioning import UNCALIBRATED, Conditioner
from sfr_ros.sources.recorded.recordings import Recording, open_recording
from sfr_ros.util import limits
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError
from sfr_ros.util.settings import NUMBER, Setting

LOG = logging.getLogger("sfr_ros")
#: The exit status of a command that ran, and whose check failed.
CHECK_FAILED = 3
#: The samples that are read at a time.
FRAME = 1024


def add_inputs(
    parser: argparse.ArgumentParser,
    seconds: float | None = None,
    required: bool = True,
    takes: str = "",
) -> None:
    """Add RIG, INPUT and their options. With ``seconds``, only the start is read."""
    parser.add_argument("rig", metavar="RIG", help="the rig file")
    text = "an audio file, a table of samples, a bag, or one mono file per microphone"
    text += f". Several multichannel files or bags are one take {takes}" if takes else ""
    parser.add_argument("input", metavar="INPUT", nargs="+" if required else "*", help=text)
    parser.add_argument("--topic", help="the bag's topic, if several fit")
    if seconds:
        text = "how much of the input to use (default: %(default)g)"
        parser.add_argument("--seconds", default=seconds, help=text)


def open_inputs(
    arguments: argparse.Namespace, *outputs: str | None, remade: str = ""
) -> tuple[Rig, Recording]:
    """Read the rig and open the recording, unless one of ``outputs`` would overwrite either.

    ``remade`` is the setting whose file the command makes anew, and so does not read.
    """
    rig, [recording] = _open(arguments, [arguments.input], outputs, remade)
    return rig, recording


def open_takes(
    arguments: argparse.Namespace, output: str, remade: str, one_each: bool = False
) -> tuple[Rig, list[Recording]]:
    """Like ``open_inputs``, but inputs that are not one per microphone are several takes."""
    inputs = arguments.input
    several = len(inputs) > 1 and (one_each or not all(map(_is_mono_file, inputs)))
    return _open(arguments, [[each] for each in inputs] if several else [inputs], [output], remade)


def _is_mono_file(path: str) -> bool:
    return os.path.isfile(path) and not is_bag(path) and count_channels(path) == 1


def _open(
    arguments: argparse.Namespace,
    takes: list[list[str]],
    outputs: Iterable[str | None],
    remade: str,
) -> tuple[Rig, list[Recording]]:
    rig = read_rig(arguments.rig)
    if arguments.topic or rig.source.type == "topic":
        # The topic that a live rig listens to need not be the one that was recorded.
        rig = rig.changed({"source.topic": arguments.topic or ""})
    recordings = [open_recording(paths, rig) for paths in takes]
    if rig.awaits_microphones and not rig.filter_file and recordings:
        rig = _with_recorded_microphones(rig, recordings[0])
    files = [path for path in rig.files if path != rig.values.get(remade)]
    files += [path for recording in recordings for path in recording.paths]
    refuse_overwrite(outputs, [arguments.rig, *files])
    return rig, recordings


def _with_recorded_microphones(rig: Rig, recording: Recording) -> Rig:
    """No tf runs here, but frames that ``mic_array`` published hold the positions that it had."""
    first = next(recording.blocks())
    if first.positions is None:
        raise SfrError(
            "microphone_frames needs tf, which only the nodes have. Give a bag of mic_frames, or "
            "set geometry.microphones too."
        )
    return rig.changed(
        {"geometry.microphones": first.positions[: first.split()[0].shape[1]].ravel()}
    )


def rig_filter(rig: Rig) -> Filter:
    """Return the filter that the nodes would run: the rig's file, or else its design."""
    if rig.filter_file:
        return read_filter(rig.filter_file)
    # Imported here because SciPy is slow to load, and a stored filter does not need it.
    from sfr_ros.estimator.designer import Designer

    return Designer().design(rig.problem())


def among_microphones(rig: Rig, scene: Scene | None = None) -> Problem:
    """Return the problem in which each microphone is a target, with every sample of the others."""
    own = {"geometry.targets": rig.microphones.ravel(), "geometry.body": body_text(rig.propagation)}
    own |= {"budget": 0, "horizon": 0, "incident": False, "scene": "", "paths": ""}
    return rig.changed(own).problem(scene)


def fitted_to(rig: Rig, fir: Filter) -> Rig:
    """Return the rig with the filter's rate and band, and its microphones if the rig has none."""
    rig = rig.changed({"sample_rate": fir.sample_rate, "band": fir.band})
    if fir.loudspeakers and not rig.geometry.loudspeakers:
        rig = rig.changed({"geometry.loudspeakers": fir.loudspeakers.positions.ravel()})
    return (
        rig
        if rig.geometry.microphones
        else rig.changed({"geometry.microphones": fir.microphones.ravel()})
    )


def checked_blocks(rig: Rig, recording: Recording) -> Iterator[Block]:
    """Yield the recording, after a warning about anything in it that is at odds with the rig."""
    for index, block in enumerate(recording.blocks()):
        if not index and block.positions is not None and not rig.source.recalibrate:
            heard = block.positions[: block.split()[0].shape[1]]
            if (
                heard.shape == rig.microphones.shape
                and np.abs(heard - rig.microphones).max() > 1e-3
            ):
                LOG.warning(
                    "The bag's microphone positions differ from the rig's. Using the rig's."
                )
            if rig.gain_factors != (1.0,) or rig.sensitivity != (1.0,):
                LOG.warning(
                    "The bag holds pascals already, so gains and sensitivity are not applied. "
                    "Set source.recalibrate to apply them."
                )
        if not index and rig.plays and not block.loudspeakers:
            LOG.warning(
                "The input does not say what the loudspeakers played. Taking them as silent."
            )
        yield block


def read_frames(
    rig: Rig, recording: Recording, seconds: object, width: int = 0, upstream: bool = False
) -> tuple[Block, Conditioner]:
    """Return the first ``seconds`` as one calibrated block at the rig's rate, gaps closed up.

    It is no longer than fits in memory with ``width`` channels, or else with the microphones.
    """
    wanted = Setting("--seconds", NUMBER, None, "", "s", (0.25, 3600)).parse(seconds)
    wanted = min(
        round(wanted * rig.sample_rate), limits.WORKING_VALUES // (width or len(rig.microphones))
    )
    conditioner = Conditioner(rig.changed({"block_size": FRAME}), upstream)
    frames, count = [], 0
    for frame in conditioner.frames(checked_blocks(rig, recording)):
        frames.append(frame)
        if (count := count + len(frame.audio)) >= wanted:
            break
    if not frames:
        raise SfrError("The input holds no audio. Record it again.")
    audio = np.concatenate([frame.audio for frame in frames])[:wanted]
    return frames[0]._replace(audio=audio), conditioner


def all_frames(rig: Rig, recording: Recording, seconds: float | None = None) -> Iterator[Block]:
    """Yield calibrated frames with any upstream sensors, of the first ``seconds`` or of all."""
    left = math.inf if seconds is None else round(seconds * rig.sample_rate)
    for frame in Conditioner(rig.changed({"block_size": FRAME}), upstream=True).frames(
        recording.blocks()
    ):
        yield frame.part(0, int(min(left, FRAME)))
        left -= len(frame.audio)
        if left <= 0:
            return


def clipped_upstream(rig: Rig, recording: Recording, seconds: float) -> list[int]:
    """Return the upstream sensors that clip, before resampling has rounded that off."""
    conditioner, parts, count = Conditioner(rig, upstream=True), [], 0
    for block in recording.blocks() if rig.upstream_channels else ():
        parts.append(conditioner.sensors(block).upstream_audio)
        count += len(block.audio)
        if count >= min(seconds * block.sample_rate, limits.WORKING_VALUES / parts[0].shape[1]):
            break
    return clipping_sensors(np.vstack(parts)) if parts else []


def warn_if_uncalibrated(rig: Rig, recording: Recording, plot: str | None) -> None:
    """Warn if a ``plot`` is to give levels in dB SPL, and nothing says what full scale is."""
    if plot and not rig.is_calibrated and raw_channels(recording):
        LOG.warning(UNCALIBRATED)


def raw_channels(recording: Recording) -> int:
    """Return how many source channels it has. Pressure clouds have none."""
    first = next(recording.blocks())
    return first.audio.shape[1] if first.positions is None else 0


def read_start(rig: Rig, recording: Recording, seconds: object) -> tuple[Block, Conditioner]:
    """Return ``read_frames`` for the microphones alone, less any loudspeakers' sound."""
    block, conditioner = read_frames(rig, recording, seconds)
    return without_loudspeakers(rig, block), conditioner


def without_loudspeakers(rig: Rig, block: Block, paths: np.ndarray | None = None) -> Block:
    """Return the noise alone at the microphones, by ``paths`` or else by those of the rig."""
    heard, drive = block.split()
    if drive.any() and paths is None:
        if rig.loaded_paths is None:
            raise SfrError(
                "The loudspeakers play in this input. Set paths, or record without them."
            )
        paths = as_paths(
            rig.loaded_paths, heard.shape[1], drive.shape[1], rig.sample_rate
        ).responses
    if paths is None:
        return block._replace(audio=heard, loudspeakers=0)
    noise = NoiseAlone(paths)
    parts = (
        block.part(start, start + limits.BLOCK) for start in range(0, len(heard), limits.BLOCK)
    )
    return block._replace(audio=np.concatenate(list(map(noise.process, parts))), loudspeakers=0)


def read_references(
    rig: Rig, recording: Recording, seconds: object, target: int | None = None
) -> np.ndarray:
    """Return the references, or one ``target``'s, over the samples of ``read_frames``."""
    channels, first = rig.reference_channels, next(recording.blocks())
    if len(channels) != len(rig.targets) or set(channels) & set(rig.channel_map):
        raise SfrError(
            f"reference_channels is {list(channels)}. List {len(rig.targets)} channels, one a "
            "target, that are not among 'channels'."
        )
    if target is None and len(set(channels)) < len(channels):
        raise SfrError("reference_channels repeats a channel, so give one take per target.")
    chosen = slice(None) if target is None else slice(target, target + 1)
    channels = channels[chosen]
    if first.positions is not None or max(channels) >= first.audio.shape[1]:
        raise SfrError(
            f"The input lacks reference channel {max(channels)}. Check reference_channels."
        )
    sensitivity = float(np.median(rig.sensitivity))
    if len(set(rig.sensitivity)) > 1:
        LOG.warning(
            "Taking the array's median sensitivity, %g Pa, for the references.", sensitivity
        )
    # They take the same way as the array, as a rig of their own.
    own: dict[str, object] = {
        "geometry.microphones": rig.targets[chosen].ravel(),
        "channels": channels,
        "gains": "",
    }
    own |= {"sensitivity": sensitivity, "reference_channels": ""}
    own |= {"geometry.loudspeakers": "", "loudspeaker_channels": ""}
    return read_frames(rig.changed(own), recording, seconds, len(rig.microphones))[0].audio
