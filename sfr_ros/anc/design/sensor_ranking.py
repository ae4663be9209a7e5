"""Ranking the upstream sensors by how much of the noise each explains."""

import numpy as np

from sfr_ros.anc.design.wiener import Statistics

#: Only so that sensors that are alike can be told apart, as a share of their power.
_RIDGE = 1e-4


def rank_upstream(heard: Statistics, inside: np.ndarray, upstream: list[int]) -> list[int]:
    """Return these sensors in order: each adds most to the multiple coherence so far."""
    among = heard.sensor_csd[inside][:, upstream][:, :, upstream]
    shared = heard.to_sensors[inside][:, :, upstream]
    least = _RIDGE * np.einsum("fkk->fk", among).real + 1e-300
    ranked: list[int] = []
    for _ in upstream:
        power = np.abs(np.einsum("fkk->fk", among)) + least
        gains = np.sum(np.sum(np.abs(shared) ** 2, axis=1) / power, axis=0)
        gains[ranked] = -np.inf
        best = int(gains.argmax())
        ranked.append(best)
        # Take what that sensor explains out of the targets and the other sensors.
        explained = among[:, [best]] / power[:, best, None, None]
        shared = shared - shared[:, :, [best]] * explained
        among = among - among[:, :, [best]] * explained
    return [upstream[index] for index in ranked]
