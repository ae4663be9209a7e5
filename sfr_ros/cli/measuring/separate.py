"""Measuring from input that cannot hold the card's delay: a separate stimulus, or responses."""

import glob
import math
import os
import re
from fractions import Fraction

import numpy as np

from sfr_ros.anc.paths.measurement import Measurement, fit_paths, trimmed
from sfr_ros.anc.paths.timing import find_arrival
from sfr_ros.cli.inputs import FRAME, all_frames, raw_channels
from sfr_ros.cli.measuring.sensors import Measured, with_references
from sfr_ros.estimator.convolution.stream import padded_alike
from sfr_ros.estimator.model.loudspeakers import Origin
from sfr_ros.formats.files import naming, natural_order
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.formats.samples.reading import check_sensitivity, open_samples, read_responses
from sfr_ros.formats.samples.sample_table import Samples
from sfr_ros.sources.conditioning import Conditioner
from sfr_ros.sources.recorded.recordings import Recording
from sfr_ros.streaming.resampling import Resampler
from sfr_ros.util import limits
from sfr_ros.util.block import Block, same_rate
from sfr_ros.util.errors import SfrError
from sfr_ros.util.geometry import distances

_NO_DELAY = (
    "This input cannot show the card's round trip. mic_array measures that with a probe before it "
    "plays any drive, and makes up the difference."
)
_RETIMED = (
    "These responses start with padding, or with no delay, so their times are not a card's. They "
    "are given a round trip of 4 ms. mic_array measures the true one before it plays any drive."
)
#: A longer silence before imported responses is padding, as REW's first second is.
_LONGEST_IMPORTED_SECONDS = 0.5
#: A take is used until this many seconds after the stimulus has arrived in full.
_AFTER_SECONDS = 0.4
#: A stimulus is fitted as if it arrived this many seconds late, which leaves room for ringing.
_FITTED_AT_SECONDS = 0.02
#: The loudspeakers' delays are kept if their round trips agree within this many seconds.
_AGREEING_SECONDS = 0.0015
#: Otherwise each is given this round trip, in seconds.
_NOMINAL_SECONDS = 0.004
#: Resampling rings for this many samples of the lower rate before an onset.
_RINGING = 12


def measure_with_stimulus(
    rig: Rig, recordings: list[Recording], path: str, seconds: float | None
) -> Measured:
    """Use one take of a stimulus with a channel a loudspeaker, or one take each of a mono one."""
    stimulus = _read_stimulus(path, rig)
    count = len(rig.loudspeakers)
    if (len(recordings), stimulus.shape[1]) not in ((1, count), (count, 1)):
        raise SfrError(
            f"{path} has {stimulus.shape[1]} channels, and there are {len(recordings)} takes. "
            f"Give {count} channels and one take, or one channel and {count} takes."
        )
    bare = rig.changed({"loudspeaker_channels": ""})
    sensors = with_references(bare, min(map(raw_channels, recordings)))
    sensors = sensors.changed({"geometry.loudspeakers": ""})
    parts = []
    offsets = []
    for index, recording in enumerate(recordings):
        with naming(recording.paths[0]):
            offset, heard = _find_stimulus(sensors, recording, stimulus, seconds)
            played = np.pad(stimulus, ((0, len(heard)), (0, 0)))[: len(heard)]
            parts.append(fit_paths(played, heard, rig.sample_rate, first_loudspeaker=index))
        offsets += [offset] * stimulus.shape[1]
    responses = [own[:, :, None] for part in parts for own in part.responses.transpose(2, 0, 1)]
    measurement = Measurement(
        _in_time(responses, offsets, rig)[0],
        misfit=np.max([part.misfit for part in parts], axis=0),
        cautions=list(dict.fromkeys(text for part in parts for text in part.cautions)),
        refusal=next((part.refusal for part in parts if part.refusal), ""),
    )
    return Measured(measurement, (_NO_DELAY,), Origin(lacks_round_trip=True))


def import_responses(rig: Rig, files: list[str]) -> Measured:
    """Use one file per loudspeaker, whose channels are the rig's source channels.

    A folder or a pattern may stand for such a file, with one mono file per channel. So may as many
    mono files in a row.
    """
    groups = _by_loudspeaker(files, rig)
    files, found = [group[0] for group in groups], [_side_by_side(group) for group in groups]
    for file, samples in zip(files, found, strict=True):
        check_sensitivity(file, samples.in_pascals, rig.sensitivity)
    bare = rig.changed({"loudspeaker_channels": ""}) if rig.channel_map else rig
    sensors = with_references(bare, min(each.values.shape[1] for each in found))
    sensors = sensors.changed({"geometry.loudspeakers": "", "loudspeaker_channels": ""})
    responses = []
    offsets = []
    for file, samples in zip(files, found, strict=True):
        values, start = _on_the_rigs_grid(samples, rig.sample_rate)
        rate = samples.sample_rate
        with naming(file):
            pascals = (
                Conditioner(sensors, upstream=True)
                .sensors(Block(values, rate or rig.sample_rate, 0))
                .audio
            )
            own, offset = _at_rate(pascals, rate or rig.sample_rate, rig)
        responses.append(trimmed(own[:, :, None], rig.sample_rate))
        offsets.append(start + offset)
    joined, has_own_times = _in_time(responses, offsets, rig, _LONGEST_IMPORTED_SECONDS)
    notes = [_NO_DELAY if has_own_times else _RETIMED]
    if any(each.sample_rate is None for each in found):
        notes.append(
            f"A file that gives no rate is taken to be at the rig's, {rig.sample_rate:g} Hz."
        )
    origin = Origin(lacks_round_trip=not has_own_times)
    return Measured(Measurement(joined, np.zeros(0), []), tuple(notes), origin)


def _by_loudspeaker(files: list[str], rig: Rig) -> list[list[str]]:
    count, microphones = len(rig.loudspeakers), len(rig.microphones)
    if len(files) == count:
        return [_files_in(each) for each in files]
    size, rest = divmod(len(files), count)
    if rest or size < microphones:
        raise SfrError(
            f"Give one file for each of the {count} loudspeakers, not {len(files)}. With one file "
            f"a microphone, give a folder for each, or {microphones} files for each in turn."
        )
    groups = [files[start : start + size] for start in range(0, len(files), size)]
    if any(
        group != sorted(group, key=natural_order) and group == sorted(group) for group in groups
    ):
        raise SfrError("The shell has put mic10 before mic2. Quote the pattern, or give a folder.")
    # Names such as mic0_left, mic0_right, mic1_left would be dealt out wrongly.
    forms = [{re.sub(r"\d+", "", file) for file in group} for group in groups]
    numbers = [[re.findall(r"\d+", file) for file in group] for group in groups]
    varying = [sum(len(set(place)) > 1 for place in zip(*each, strict=False)) for each in numbers]
    if count > 1 and (max(map(len, forms)) > 1 or max(varying) > 1):
        raise SfrError(
            "The names do not show which loudspeaker each is of. Give a folder for each."
        )
    return groups


def _files_in(path: str) -> list[str]:
    """Return a file, or the files of a folder or a pattern in natural order."""
    if os.path.isfile(path):
        return [path]
    pattern = os.path.join(glob.escape(path), "*") if os.path.isdir(path) else path
    return sorted(glob.glob(pattern), key=natural_order) or [path]


def _side_by_side(files: list[str]) -> Samples:
    """Return mono responses as the channels of one file, each at its own time."""
    parts = [read_responses(file) for file in files]
    if len(parts) == 1:
        return parts[0]
    if (
        len(
            {(part.values.shape[1], part.sample_rate) for part in parts}
            | {(1, parts[0].sample_rate)}
        )
        > 1
    ):
        raise SfrError(f"The files beside {files[0]} must each have one channel, at one rate.")
    start, rate = min(part.start for part in parts), parts[0].sample_rate or 0
    if max(part.start for part in parts) - start > limits.ROUND_TRIP_SECONDS:
        raise SfrError(f"The files beside {files[0]} start far apart. Use one timing reference.")
    shifted = [np.pad(p.values, ((round((p.start - start) * rate), 0), (0, 0))) for p in parts]
    longest = max(map(len, shifted))
    values = np.hstack([np.pad(each, ((0, longest - len(each)), (0, 0))) for each in shifted])
    return parts[0]._replace(values=values, start=start)


def _on_the_rigs_grid(samples: Samples, rig_rate: float) -> tuple[np.ndarray, int]:
    """Return responses that start at a whole sample of the rig's, and that sample."""
    rate = samples.sample_rate or rig_rate
    first = math.floor(samples.start * rig_rate)
    added = round((samples.start - first / rig_rate) * rate)
    return np.pad(samples.values, ((added, 0), (0, 0))), first


def _read_stimulus(path: str, rig: Rig) -> np.ndarray:
    file = open_samples([path], rig.source.rate)
    what = f"The length of {path} x channels"
    limits.require_at_most(
        file.seconds * file.sample_rate * file.channels, limits.WORKING_VALUES, what, "Cut it."
    )
    blocks = list(file.blocks(2**16))
    if not same_rate(file.sample_rate, rig.sample_rate):
        resampler = Resampler(file.sample_rate, rig.sample_rate, rig.band[1])
        blocks = [*map(resampler.process, blocks), *resampler.flush()]
    stimulus = np.vstack([block.audio for block in blocks])
    if not np.isfinite(stimulus).all() or not stimulus.any():
        raise SfrError(
            f"The stimulus {path} is silent or not finite. Name the file that was played."
        )
    return stimulus


def _find_stimulus(
    rig: Rig, recording: Recording, stimulus: np.ndarray, seconds: float | None
) -> tuple[int, np.ndarray]:
    """Return the sample of the take at which to start the stimulus, and the take from there."""
    rate = rig.sample_rate
    some = []
    for frame in all_frames(rig, recording, seconds):
        # One microphone may be dead, and a sum of all could cancel.
        some.append(frame.audio[:, 0] + frame.split()[0][:, -1] / 2)
        limits.require_at_most(
            FRAME * len(some), limits.WORKING_VALUES, "Its length in samples", "Cut it."
        )
    mixed = np.nan_to_num(np.concatenate(some))[:, None]
    arrival = find_arrival(
        stimulus, mixed - mixed.mean(), range(-len(stimulus) // 2, len(mixed)), rate
    )
    offset = arrival.lag - round(_FITTED_AT_SECONDS * rate)
    stop = offset + len(stimulus) + round(_AFTER_SECONDS * rate)
    parts = [
        np.zeros((max(-offset, 0), len(rig.microphones) + len(rig.upstream_channels)), np.float32)
    ]
    position = 0
    for frame in all_frames(rig, recording, stop / rate):
        parts.append(frame.audio[max(offset - position, 0) :])
        position += len(frame.audio)
    return offset, np.vstack(parts)


def _at_rate(responses: np.ndarray, rate: float, rig: Rig) -> tuple[np.ndarray, int]:
    """Return (lags, channels) responses at the rig's rate, and the lag at which they now start."""
    if same_rate(rate, rig.sample_rate):
        return responses, 0
    if rate < 2 * rig.band[1]:
        raise SfrError(f"At {rate:g} Hz it holds nothing at {rig.band[1]:g} Hz. Lower the band.")
    # Imported here because it is slow, and few rigs need it.
    from scipy.signal import resample_poly

    ratio = Fraction(rig.sample_rate / rate).limit_denominator(10_000)
    periods = -(-_RINGING // min(ratio.numerator, ratio.denominator))
    padded = np.pad(responses, ((periods * ratio.denominator,) * 2, (0, 0)))
    # A response is a sum over samples, so with fewer of them each counts for more.
    resampled = resample_poly(padded, ratio.numerator, ratio.denominator, axis=0) / float(ratio)
    return resampled, -periods * ratio.numerator


def _in_time(
    responses: list[np.ndarray],
    offsets: list[int],
    rig: Rig,
    longest: float = limits.ROUND_TRIP_SECONDS,
) -> tuple[np.ndarray, bool]:
    """Join each loudspeaker's (T, sensors, 1) responses, which start at these ``offsets``.

    Their own times are kept where they could be a card's, of up to ``longest`` seconds. Otherwise
    the geometry sets them. Also returns whether they were kept.
    """
    rate = rig.sample_rate
    count = len(rig.microphones)
    peaks = np.array([np.abs(own[:, :count, 0]).argmax(axis=0) for own in responses]).T
    flights = distances(rig.microphones, rig.loudspeakers) * rate / rig.speed_of_sound
    round_trips = np.median(peaks - flights, axis=0) + offsets
    agree = np.ptp(round_trips) <= _AGREEING_SECONDS * rate
    shifts = np.array(offsets)
    is_plausible = _RINGING <= round_trips.min() <= longest * rate
    if not agree:
        shifts = shifts + np.rint(_NOMINAL_SECONDS * rate - round_trips).astype(int)
    elif not is_plausible:
        shifts = shifts + round(max(_NOMINAL_SECONDS * rate, _RINGING) - round_trips.min())
    shifted = [
        np.pad(own, ((max(shift, 0), 0), (0, 0), (0, 0)))[max(-shift, 0) :]
        for own, shift in zip(responses, shifts, strict=True)
    ]
    return trimmed(np.concatenate(padded_alike(*shifted), axis=2), rate), bool(
        agree and is_plausible
    )
