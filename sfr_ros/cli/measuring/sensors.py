"""Every sensor that paths are measured to, as the microphones of one rig."""

from typing import NamedTuple

import numpy as np

from sfr_ros.anc.paths.measurement import Measurement, fit_paths
from sfr_ros.cli.inputs import LOG
from sfr_ros.estimator.model.loudspeakers import Origin
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.conditioning import channel_map, pascals_per_unit
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError


class Measured(NamedTuple):
    """The responses at the microphones, any references and any upstream sensors, and notes."""

    measurement: Measurement
    notes: tuple[str, ...] = ()
    origin: Origin = Origin()


def fit_frames(frames: Block) -> Measurement:
    """Fit the paths from the drive in these frames to all their sensors."""
    heard, drive = frames.split()
    return fit_paths(drive, np.hstack([heard, frames.upstream_audio]), frames.sample_rate)


def with_references(rig: Rig, available: int | None) -> Rig:
    """Return the rig with its references after its microphones, if the source has them.

    ``available`` is the number of the source's channels, where that is known.
    """
    channels = rig.reference_channels
    if not channels:
        return rig
    if len(channels) != len(rig.targets) or set(channels) & {
        *rig.channel_map,
        *rig.upstream_channels,
        *rig.loudspeaker_channels,
    }:
        raise SfrError(
            f"reference_channels is {list(channels)}. List {len(rig.targets)} channels, one a "
            "target, that serve nothing else."
        )
    if len(set(channels)) < len(channels) or (available is not None and max(channels) >= available):
        LOG.warning(
            "There is not a reference at each target, so the paths to them will be modelled."
        )
        return rig
    count = len(rig.microphones)
    least = count + len(channels) + len(rig.loudspeaker_channels) + len(rig.upstream_channels)
    array = rig.channel_map or channel_map(rig, available or least)
    sensitivity = float(np.median(rig.sensitivity))
    scale = np.r_[pascals_per_unit(rig) / sensitivity, np.ones(len(channels))]
    points = np.vstack([rig.microphones, rig.targets])
    # A simulation places the centre of the microphones, which must not move the array.
    shift = points.mean(axis=0) - rig.microphones.mean(axis=0)
    return rig.changed(
        {
            "geometry.microphones": points.ravel(),
            "channels": [*array, *channels],
            "reference_channels": "",
            "sensitivity": sensitivity,
            "gains": scale,
            "simulation.array": rig.simulation.array + shift,
        }
    )
