"""Samples from files of named arrays: MAT, HDF5 as Acoular and MATLAB write it, and SOFA."""

import re
from typing import Any

import numpy as np

from sfr_ros.formats.files import COMPLEX, load_mat
from sfr_ros.formats.samples.sample_table import (
    INTERVAL_NAME,
    MOST_VALUES,
    RATE_NAME,
    Samples,
    as_samples,
    one_rate,
    oriented,
    time_axis,
)
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError
from sfr_ros.util.optional import require

_TIME_NAME = r"t|time|t_?(vec|axis)\w*|time_?(vec|axis)\w*"
_COMPLEX = ("real", "imag")
_ACOULAR = "time_data"
#: MATLAB stores these as numbers too.
_NO_NUMBERS = (b"char", b"logical", b"cell")


def parse_mat(content: bytes) -> Samples:
    """Return the one array of a MAT file before v7.3."""
    return _among(_flattened(load_mat(content)))


def read_hdf5(path: str) -> Samples:
    """Return the one array of an HDF5 file, Acoular's ``time_data``, or the responses of SOFA."""
    h5py = require("h5py", "An HDF5, SOFA or MAT v7.3 file", "apt install python3-h5py")
    variables: dict[str, Any] = {}

    def take(name: str, item: Any) -> None:
        is_numbers = (
            isinstance(item, h5py.Dataset) and item.dtype.kind in "fiu" and item.shape != (0,)
        )
        if name.startswith("#") or item.attrs.get("MATLAB_class") in _NO_NUMBERS:
            return
        if isinstance(item, h5py.Dataset) and (
            item.dtype.kind == "c" or item.dtype.names == _COMPLEX
        ):
            raise SfrError(COMPLEX)
        if is_numbers:
            limits.require_at_most(item.size, MOST_VALUES, f"The size of {name}", "Cut it.")
            variables[name] = item
        named = (key for key in item.attrs if _is_named(key, f"{RATE_NAME}|{INTERVAL_NAME}"))
        variables.update({f"{name}/{key}": item.attrs[key] for key in named})

    try:
        with h5py.File(path, "r") as file:
            take("", file)
            file.visititems(take)
            if "SOFAConventions" in file.attrs:
                return _from_sofa(variables)
            if _ACOULAR in variables:
                variables = {k: v for k, v in variables.items() if k.startswith(_ACOULAR)}
            return _among(variables)
    except (OSError, KeyError, RuntimeError, TypeError) as error:
        raise SfrError(f"Cannot read it as HDF5 ({error}). Save it again.") from None


def _from_sofa(variables: dict[str, Any]) -> Samples:
    if "Data.IR" not in variables:
        raise SfrError("This SOFA file holds no impulse responses. Save it with the data type FIR.")
    responses = variables["Data.IR"][()]
    # Its axes are measurements, receivers, and then the lags and any emitters in either order.
    if responses.ndim < 3 or responses.size != responses.shape[1] * max(responses.shape[2:]):
        raise SfrError(
            f"This SOFA file holds responses of shape {responses.shape}, from several sources or "
            "places. Save one measurement a file, and one file per loudspeaker."
        )
    values = responses.reshape(responses.shape[1], -1).T
    rate = one_rate(np.ravel(variables["Data.SamplingRate"]).tolist())
    delays = np.broadcast_to(np.ravel(variables.get("Data.Delay", 0)), values.shape[1])
    if not np.abs(delays).max() <= limits.ROUND_TRIP_SECONDS * (rate or 0):
        raise SfrError("Its Data.Delay is absurd. Save it again.")
    shifts = np.rint(delays - delays.min()).astype(int)
    pads = ((shift, shifts.max() - shift) for shift in shifts)
    values = np.column_stack([np.pad(*each) for each in zip(values.T, pads, strict=True)])
    return Samples(values, rate, float(delays.min() / rate) if rate else 0.0)


def _among(variables: dict[str, Any]) -> Samples:
    """Return the one table among the variables, with the rate or the times that stand beside it."""
    arrays = {name: np.asarray(value) for name, value in variables.items()}
    arrays = {name: array for name, array in arrays.items() if array.dtype.kind in "fiuc"}
    scalars = {name: float(array.real.item()) for name, array in arrays.items() if array.size == 1}
    rates = [value for name, value in scalars.items() if _is_named(name, RATE_NAME)]
    rates += [1 / (v + 1e-300) for name, v in scalars.items() if _is_named(name, INTERVAL_NAME)]
    tables = {name: array for name, array in arrays.items() if array.size > 1}
    times = [name for name in tables if _is_named(name, _TIME_NAME) and len(tables) > 1]
    start = 0.0
    for name in times:
        rate, start = time_axis(tables.pop(name).ravel(), "")
        rates.append(rate)
    if len(tables) != 1:
        raise SfrError(
            f"It has the arrays {list(tables)}. Save only the samples, and their rate as fs."
        )
    samples = as_samples(list(oriented(*tables.values()).T), rates=rates)
    return samples._replace(start=start) if times else samples


def _is_named(name: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, re.split("[./]", name)[-1], re.IGNORECASE))


def _flattened(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the variables and the fields of structs, by their dotted names. Cells are left out."""
    flat: dict[str, Any] = {}
    for name, value in variables.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            flat[prefix + name] = value
    return flat
