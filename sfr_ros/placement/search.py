"""Greedy choice and exchanges, as ``design/greedy.py`` has them for samples, on any criterion."""

import itertools
import math
from collections.abc import Callable

import numpy as np

#: Gives the cost of the chosen places together with each candidate in turn.
Costs = Callable[[list[int]], np.ndarray]

_MOST_PASSES = 6
_USUAL_PASSES = 3
#: An exchange must lower the cost by this share.
_LEAST_GAIN = 1e-3
#: The targets' errors count in a mean of this power, so that none is given up for another.
_POWER = 4


def balanced(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return one cost for the targets' errors, which lie along the last axis."""
    return (errors**_POWER @ weights / weights.sum()) ** (1 / _POWER)


def best_addition(costs: Costs, chosen: list[int]) -> tuple[int, float]:
    """Return the candidate that does best beside these, and the cost with it."""
    found = costs(chosen)
    found[chosen] = np.inf
    return int(found.argmin()), float(found.min())


def extended(costs: Costs, chosen: list[int], count: int) -> list[int]:
    """Add the best candidate until there are ``count``."""
    chosen = list(chosen)
    while len(chosen) < count:
        chosen.append(best_addition(costs, chosen)[0])
    return chosen


def exchanged(costs: Costs, chosen: list[int]) -> tuple[float, list[int]]:
    """Put the best candidate in each place in turn, while that helps. Return the cost too."""
    chosen, count = list(chosen), len(chosen)
    cost, unchanged = float(costs(chosen[1:])[chosen[0]]), 0
    for turn in range(_MOST_PASSES * count):
        slot = turn % count
        best, with_best = best_addition(costs, chosen[:slot] + chosen[slot + 1 :])
        unchanged += 1
        if with_best < (1 - _LEAST_GAIN) * cost:
            chosen[slot], cost, unchanged = best, with_best, 1
        if unchanged >= count:
            break
    return cost, chosen


def search(
    costs: Costs, candidates: int, count: int, effort: int, start: list[int] | None = None
) -> tuple[float, list[int]]:
    """Return the least cost and its places, for about ``effort`` calls of ``costs`` or one descent.

    It tries every set if that is within the effort. Otherwise it descends from ``start`` or the
    greedy choice, and from random ones.
    """
    if math.comb(candidates, count - 1) <= effort:
        all_but_one = map(list, itertools.combinations(range(candidates), count - 1))
        completed = ((best_addition(costs, some), some) for some in all_but_one)
        return min((cost, [*some, last]) for (last, cost), some in completed)
    rng, restarts = np.random.default_rng(0), effort // (_USUAL_PASSES * count)
    starts = [start or extended(costs, [], count)]
    starts += [rng.choice(candidates, count, replace=False).tolist() for _ in range(restarts)]
    return min(exchanged(costs, each) for each in starts)


def spread_out(points: np.ndarray, count: int, first: list[int] | None = None) -> list[int]:
    """Return up to ``count`` points, of which each lies furthest from those before it."""
    chosen = list(first or [0])
    apart = np.min([np.linalg.norm(points - points[index], axis=1) for index in chosen], axis=0)
    apart[chosen] = -1
    while len(chosen) < min(count, len(points)):
        chosen.append(int(apart.argmax()))
        apart = np.minimum(apart, np.linalg.norm(points - points[chosen[-1]], axis=1))
        apart[chosen[-1]] = -1
    return chosen
