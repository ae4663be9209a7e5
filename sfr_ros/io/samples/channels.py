"""Samples from files with one record a channel: UFF58 and TDMS."""

from typing import NamedTuple

import numpy as np

from sfr_ros.core.errors import SfrError
from sfr_ros.core.optional import pip_install, require
from sfr_ros.io.samples.sample_table import Samples, as_samples, time_axis

_FUNCTION = 58
#: UFF's kinds of function that may be in time: a general one, and a time response.
_IN_TIME = (0, 1)
#: UFF's kind of axis for a frequency.
_FREQUENCY = 18


class _Channel(NamedTuple):
    name: str
    values: np.ndarray
    rate: float | None


def read_uff(path: str) -> Samples:
    """Return the time responses of a universal file, in its order."""
    pyuff = require("pyuff", "A UFF file", pip_install("pyuff"))
    try:
        file = pyuff.UFF(path)
        records = [
            file.read_sets(int(n)) for n in np.flatnonzero(file.get_set_types() == _FUNCTION)
        ]
    # pyuff raises the base class.
    except Exception as error:
        raise SfrError(f"Cannot read it as UFF ({error}). Export it again.") from None
    channels = []
    for record in records:
        if record["func_type"] in _IN_TIME and record["abscissa_spec_data_type"] != _FREQUENCY:
            step = record["abscissa_inc"]
            rate = 1 / step if step else time_axis(record["x"], "")[0]
            channels.append(_Channel(record["id1"], record["data"], rate))
    if not channels:
        raise SfrError("It holds no time response, of dataset 58. Export samples, not spectra.")
    return _joined(channels)


def read_tdms(path: str) -> Samples:
    """Return the channels of the one group that has samples, scaled as the file says."""
    nptdms = require("nptdms", "A TDMS file", pip_install("npTDMS"))
    try:
        groups = {}
        for group in nptdms.TdmsFile.read(path).groups():
            numeric = [each for each in group.channels() if each.dtype.kind in "fiu"]
            groups[group.name] = [
                _Channel(each.name, each[:], _rate_of(each.properties.get("wf_increment")))
                for each in numeric
                if len(each) > 1
            ]
    # A damaged file raises errors of many kinds.
    except Exception as error:
        raise SfrError(f"Cannot read it as TDMS ({error}). Save it again.") from None
    filled = [name for name in groups if groups[name]]
    if len(filled) != 1:
        raise SfrError(f"It has samples in the groups {filled}. Save one group of channels.")
    return _joined(groups[filled[0]])


def _rate_of(increment: float | None) -> float | None:
    """LabVIEW writes an increment of 1 where it knows none."""
    return 1 / increment if increment and increment != 1 else None


def _joined(channels: list[_Channel]) -> Samples:
    lengths = sorted({len(channel.values) for channel in channels})
    if len(lengths) > 1:
        raise SfrError(
            f"Its channels have from {lengths[0]} to {lengths[-1]} samples. Save those of one take."
        )
    table = np.column_stack([channel.values for channel in channels])
    if table.dtype.kind == "c":
        raise SfrError("It holds complex numbers. Export samples in time, not a spectrum.")
    rates = [channel.rate for channel in channels if channel.rate]
    return as_samples(table, [channel.name for channel in channels], rates)
