"""Legendre and spherical Bessel functions, all orders at once and with no overflow.

SciPy's take one order a call, which is too slow to follow a head, and its y_n overflows near 0 Hz.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np


def legendre(cosine: np.ndarray) -> Iterator[np.ndarray]:
    """Yield P_n for n = 0, 1, ..."""
    n, before, now = 0, np.zeros_like(cosine), np.ones_like(cosine)
    while True:
        yield now
        n, before, now = n + 1, now, ((2 * n + 1) * cosine * now - n * before) / (n + 1)


def hankel_ratios(
    x: np.ndarray, ka: np.ndarray, real: Any = np.float64
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield h_n(x) / h_n(ka) and h_n′(ka) / h_n(ka) for n = 0, 1, ..., by the upward recurrence."""
    kind, phase = np.result_type(real, np.complex64), ((x - ka) % (2 * np.pi)).astype(real)
    n, now, inverse = (
        0,
        ((np.cos(phase) - 1j * np.sin(phase)) * (ka / x)).astype(kind),
        (1 / x).astype(real),
    )
    # h_(n−1) at x and at ka, over h_n(ka).
    before, step = -1j * now, np.full(ka.shape, -1j)
    while True:
        yield now, step - (n + 1) / ka
        step = 1 / ((2 * n + 1) / ka - step)
        scale = step.astype(kind)
        n, before, now = n + 1, now * scale, ((2 * n + 1) * inverse * now - before) * scale


def bessel_ratios(x: np.ndarray, count: int) -> np.ndarray:
    """Return j_(n+1)(x) / j_n(x) for ``count`` orders, by the downward recurrence."""
    ratios, ratio, top = np.empty((count, *x.shape)), np.zeros(x.shape), float(x.max())
    for n in range(max(count, int(top)) + 8 + int(4 * top ** (1 / 3)), -1, -1):
        ratio = x / (2 * n + 3 - x * ratio + 1e-300)
        if n < count:
            ratios[n] = ratio
    return ratios


def bessel(x: np.ndarray, count: int) -> np.ndarray:
    """Return j_n(x) for two or more orders, shape (count, *x.shape)."""
    ratios, first = bessel_ratios(x, count - 1), np.sinc(x / np.pi)
    # Near a zero of j_0 its ratio is inexact, so there j_1 comes from its own formula.
    ratios[0] = np.where(
        np.abs(ratios[0]) < 1, first * ratios[0], (first - np.cos(x)) / np.maximum(x, 1)
    )
    return np.concatenate([first[None], np.cumprod(ratios, axis=0)])
