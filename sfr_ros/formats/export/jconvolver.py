"""A filter as impulse responses, with a configuration for jconvolver and fconvolver."""

import numpy as np

from sfr_ros.estimator.convolution.stream import padded_alike
from sfr_ros.estimator.filter import Filter, drive_taps
from sfr_ros.util import limits

_MOST_PORTS = 64


def jconvolver(fir: Filter, name: str, about: list[str]) -> tuple[str, dict[str, np.ndarray]]:
    """Return the configuration, and the (lags, inputs) responses of each target by file name."""
    taps = np.concatenate(padded_alike(fir.taps, drive_taps(fir)), axis=2)
    lags, targets, inputs = taps.shape
    for count, what in ((inputs, "inputs"), (targets, "targets")):
        what = f"For jconvolver, the number of {what}"
        limits.require_at_most(count, _MOST_PORTS, what, "Use fewer, or --format c.")
    responses = {f"{name}_target_{target}.wav": taps[:, target] for target in range(targets)}
    used = np.argwhere(taps.any(axis=0))
    lines = [
        *(f"# {line}" for line in about),
        "# jconvolver counts from 1. Set the partition size, 64, to JACK's period for no delay.",
        f"/convolver/new {inputs} {targets} 64 {max(lags, 64)} {len(used) / inputs / targets:.3f}",
        *(f"/input/name {index + 1} input_{index}" for index in range(inputs)),
        *(f"/output/name {index + 1} target_{index}" for index in range(targets)),
        *(f"/impulse/read {m + 1} {p + 1} 1 0 0 0 {m + 1} {list(responses)[p]}" for p, m in used),
    ]
    return "\n".join([*lines, ""]), responses
