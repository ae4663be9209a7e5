"""The least noise that keeps the limit on harm in every scenario.

Each limit is a convex quadratic in the taps. With a multiplier on each, the problem is again
A C S = B, and Newton's method on the dual finds the multipliers. Zhuang and Liu pose such designs
as cone programs (J. Acoust. Soc. Am. 150, 2888, 2021).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.plant import Objective
from sfr_ros.anc.design.scenarios import Drive, Harm, Scenarios
from sfr_ros.anc.design.solver import SensorSpectra, WienerSolver
from sfr_ros.anc.harm_limits import HarmLimits

_MOST_SOLVES = 16
#: A limit with a multiplier is aimed at with this much of the drive's gain to spare.
_SPARE_GAIN = 0.012
#: It ends once every limit is kept, within this share of the least cost.
_DUALITY_GAP = 0.02
#: Up to this many of the broken limits get a multiplier in each step.
_MOST_NEW_LIMITS = 6
#: Limits that are nearly alike leave Newton's equations singular without this share of a ridge.
_RIDGE = 0.03
#: The curvature is approximate, so each step's length is corrected by what the last one did, by a
#: factor within these bounds.
_STRIDE_CHANGE = (0.3, 2.0)
_LONGEST_STRIDE = 4.0

#: The index of some ``Scenarios``, and that of one of their limits.
LimitKey = tuple[int, int]


class Solution(NamedTuple):
    """The (W, L, K) taps, the multipliers of the limits that bind, and the name of the dearest."""

    taps: np.ndarray
    multipliers: dict[LimitKey, float] = {}  # noqa: RUF012
    dearest: str = ""


def safe_gain(drive: Drive, scenarios: Sequence[Scenarios], harm: HarmLimits) -> float:
    """Return the largest gain, up to 1, at which the drive keeps every limit."""
    gains = (each.harm(drive, harm.added_seconds).safe_gains for each in scenarios)
    return min([1.0, *(float(each.min()) for each in gains)])


def constrained_design(
    objective: Objective,
    sensors: SensorSpectra,
    sensor_csd: np.ndarray,
    scenarios: Sequence[Scenarios],
    harm: HarmLimits,
    start: Solution,
    haste: float = 1.0,
) -> Solution:
    """Return the design, from the taps and the multipliers of one that is like it.

    If the multipliers do not settle, it is the step that does best once ``safe_gain`` is applied.
    With ``haste`` above 1, every tolerance is that much wider, and a limit may be slightly broken.
    """
    taps, multipliers, _ = start
    harms: list[Harm] = []
    steps: dict[LimitKey, float] = {}
    stride, promised = 1.0, 0.0
    best, least_cost = start, np.inf
    for _ in range(round(_MOST_SOLVES / haste)):
        cost, wanted = objective.cost, objective.wanted
        for (kind, index), multiplier in multipliers.items():
            limit = scenarios[kind].limit(index)
            cost, wanted = cost + multiplier * limit.cost(), wanted + multiplier * limit.wanted()
        solver = WienerSolver(cost, sensors)
        taps = solver.solve(wanted, objective.power, taps, haste)
        drive = Drive.of(taps, sensor_csd)
        harms = _no_laxer([each.harm(drive, harm.added_seconds) for each in scenarios], harms)
        gains = [each.safe_gains for each in harms]
        gain = min((float(each.min()) for each in gains), default=1.0)
        solution = Solution(taps, multipliers, _dearest(scenarios, harms, multipliers))
        left = objective.power + _cost(objective, drive, min(gain, 1))
        gap = -sum(multiplier * _excess(harms, key) for key, multiplier in multipliers.items())
        if gain >= 1 - (haste - 1) * _SPARE_GAIN and gap <= haste * _DUALITY_GAP * abs(left):
            return solution
        if left < least_cost:
            best, least_cost = solution, left

        keys = [*multipliers, *_most_broken(gains, multipliers)]
        limits = [scenarios[kind].limit(index) for kind, index in keys]
        # The harm is judged on the noise alone, and the solver allows for other sound too.
        allowed_for = drive.control @ sensors.scaled * sensors.size
        curvature = 2 * solver.couplings(
            [limit.gradient(drive.to_sensors) for limit in limits],
            [limit.gradient(allowed_for) for limit in limits],
        )
        if promised > 0:
            still_rising = sum(step * _excess(harms, key) for key, step in steps.items())
            change = np.clip(promised / max(promised - still_rising, 1e-300), *_STRIDE_CHANGE)
            stride = min(stride * change, _LONGEST_STRIDE)
        excesses = np.array([_excess(harms, key) for key in keys])
        now = np.array([multipliers.get(key, 0.0) for key in keys])
        found = _newton_step(curvature / stride, excesses, now)
        steps, promised = dict(zip(keys, found - now, strict=True)), (found - now) @ excesses
        multipliers = {key: value for key, value in zip(keys, found, strict=True) if value > 0}
    return best


def _cost(objective: Objective, drive: Drive, gain: float) -> float:
    """Return the objective for this drive at this gain, less that of silence."""
    added = np.einsum("fab,fba->", objective.cost, drive.spectra).real
    return float(gain**2 * added - 2 * gain * np.vdot(drive.control, objective.wanted).real)


def _dearest(
    scenarios: Sequence[Scenarios], harms: list[Harm], multipliers: dict[LimitKey, float]
) -> str:
    prices = np.zeros(len(scenarios))
    for (kind, index), multiplier in multipliers.items():
        prices[kind] += multiplier * harms[kind].added[index]
    return scenarios[int(prices.argmax())].name if multipliers else ""


def _no_laxer(harms: list[Harm], earlier: list[Harm]) -> list[Harm]:
    """How soon the guard acts depends on the drive, and a limit that came and went would cycle."""
    return [
        harm._replace(allowed=np.minimum(harm.allowed, before.allowed))
        for harm, before in zip(harms, earlier or harms, strict=True)
    ]


def _most_broken(gains: list[np.ndarray], multipliers: dict[LimitKey, float]) -> list[LimitKey]:
    """Return the most broken limits that have no multiplier yet."""
    broken = [
        (each[index], (kind, int(index)))
        for kind, each in enumerate(gains)
        for index in each.argsort()[: _MOST_NEW_LIMITS + len(multipliers)]
        if each[index] < 1 and (kind, index) not in multipliers
    ]
    return [key for _, key in sorted(broken)[:_MOST_NEW_LIMITS]]


def _excess(harms: list[Harm], key: LimitKey) -> float:
    """Return by how much a limit is broken, which is the dual's slope."""
    shared, added, allowed = (part[key[1]] for part in harms[key[0]])
    gain = 1 + _SPARE_GAIN
    return float(2 * gain * shared + gain**2 * added - allowed)


def _newton_step(curvature: np.ndarray, excesses: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Return the multipliers, none negative, that maximise the dual's quadratic model."""
    curvature = curvature + np.diag(_RIDGE * np.abs(np.diag(curvature)) + 1e-300)
    wanted, found = excesses + curvature @ now, np.zeros(len(now))
    free = np.flatnonzero(np.diag(curvature) > 0)
    while len(free):
        found[free] = np.linalg.solve(curvature[np.ix_(free, free)], wanted[free])
        if found.min() >= 0:
            break
        least = np.argmin(found * np.sqrt(np.abs(np.diag(curvature))))
        found[least], free = 0.0, free[free != least]
    return found
