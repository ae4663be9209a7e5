"""Samples from files with one record a channel: UFF58 and TDMS."""

from typing import Any, NamedTuple

import numpy as np

from sfr_ros.formats.files import COMPLEX
from sfr_ros.formats.samples.sample_table import Samples, as_samples, time_axis
from sfr_ros.formats.tables.names import pascals_in
from sfr_ros.util.errors import SfrError
from sfr_ros.util.optional import pip_install, require

_FUNCTION = 58
_UNITS = 164
#: UFF's kinds of function that may be in time: a general one, and a time response.
_IN_TIME = (0, 1)
#: UFF's kind of axis for a frequency.
_FREQUENCY = 18
#: UFF's kinds of ordinate for a pressure, and for a sound pressure.
_PRESSURES = (15, 21)


class _Channel(NamedTuple):
    name: str
    values: np.ndarray
    rate: float | None
    start: float


def read_uff(path: str) -> Samples:
    """Return the time responses of a universal file, in its order."""
    pyuff = require("pyuff", "A UFF file", pip_install("pyuff"))
    try:
        file = pyuff.UFF(path)
        # pyuff 2.8 has renamed the method.
        found = file.read_datasets() if hasattr(file, "read_datasets") else file.read_sets()
    # pyuff raises the base class.
    except Exception as error:
        raise SfrError(f"Cannot read it as UFF ({error}). Export it again.") from None
    channels, units = [], {"length": 1.0, "force": 1.0}
    for record in [found] if isinstance(found, dict) else found:
        if record["type"] == _UNITS:
            units = record
        elif record["type"] == _FUNCTION and _is_in_time(record):
            channels.append(_uff_channel(record, units))
    if not channels:
        raise SfrError("It holds no time response, of dataset 58. Export samples, not spectra.")
    return _joined(channels)


def _is_in_time(record: dict[str, Any]) -> bool:
    return record["func_type"] in _IN_TIME and record["abscissa_spec_data_type"] != _FREQUENCY


def _uff_channel(record: dict[str, Any], units: dict[str, Any]) -> _Channel:
    """Dataset 164 gives the factors by which the file's lengths and forces exceed SI's."""
    step, values, name = record["abscissa_inc"], record["data"], record["id1"]
    rate, start = (1 / step, record["abscissa_min"]) if step else time_axis(record["x"], "")
    unit = record["ordinate_axis_units_lab"].strip()
    if pascals_in(f"[{unit}]"):
        return _Channel(f"{name} [{unit}]", values, rate, start)
    powers = record["ordinate_len_unit_exp"], record["ordinate_force_unit_exp"]
    is_pressure = record["ordinate_spec_data_type"] in _PRESSURES
    length, force = (-2, 1) if is_pressure and not any(powers) else powers
    return _Channel(
        name, values / (units["length"] ** length * units["force"] ** force), rate, start
    )


def read_tdms(path: str) -> Samples:
    """Return the channels of the one group that has samples, scaled as the file says."""
    nptdms = require("nptdms", "A TDMS file", pip_install("npTDMS"))
    try:
        groups = {}
        for group in nptdms.TdmsFile.read(path).groups():
            numeric = [each for each in group.channels() if each.dtype.kind in "fiu"]
            groups[group.name] = [_tdms_channel(each) for each in numeric if len(each) > 1]
    # A damaged file raises errors of many kinds.
    except Exception as error:
        raise SfrError(f"Cannot read it as TDMS ({error}). Save it again.") from None
    filled = [name for name in groups if groups[name]]
    if len(filled) != 1:
        raise SfrError(f"It has samples in the groups {filled}. Save one group of channels.")
    return _joined(groups[filled[0]])


def _tdms_channel(channel: Any) -> _Channel:
    """LabVIEW writes an increment of 1 where it knows none."""
    said = channel.properties
    increment, unit = said.get("wf_increment"), said.get("unit_string")
    rate = 1 / increment if increment and increment != 1 else None
    name = f"{channel.name} [{unit}]" if unit else channel.name
    return _Channel(name, channel[:], rate, float(said.get("wf_start_offset", 0)))


def _joined(channels: list[_Channel]) -> Samples:
    names, columns, rates, starts = zip(*channels, strict=True)
    lengths = sorted(set(map(len, columns)))
    if len(lengths) > 1:
        raise SfrError(
            f"Its channels have from {lengths[0]} to {lengths[-1]} samples. Save those of one take."
        )
    if any(map(np.iscomplexobj, columns)):
        raise SfrError(COMPLEX)
    samples = as_samples(columns, names, filter(None, rates))
    if np.ptp(starts) * (samples.sample_rate or 0) > 0.5:
        raise SfrError("Its channels start at different times. Export them with one time axis.")
    return samples._replace(start=samples.start or starts[0])
