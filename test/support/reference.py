"""The paper's equations, written literally. Nothing here comes from the package."""

import numpy as np


def lattice(count):
    i = np.arange(count)
    z, azimuth = 1 - (2 * i + 1) / count, i * np.pi * (3 - np.sqrt(5))
    return np.c_[np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z]


def kappa(delta, band):
    w1, w2 = 2 * np.pi * np.asarray(band, float)
    delta = np.where(delta == 0, 1e-300, delta)
    return (np.sin(w2 * delta) - np.sin(w1 * delta)) / (delta * (w2 - w1))


def covariance(a, b, lags, centre, rate=8000, band=(70, 1000), c=343.0, radius=5.0, count=1000):
    """C(a, b; lag), shape (lags, len(a), len(b))."""
    sources = centre + radius * lattice(count)
    da = np.linalg.norm(a[:, None] - sources, axis=2)[:, None]
    db = np.linalg.norm(b[:, None] - sources, axis=2)[None]
    weight = 1 / (16 * np.pi**2) / (da * db) * 4 * np.pi * radius**2 / count
    delay = (da - db) / c
    return np.array([np.sum(weight * kappa(lag / rate - delay, band), axis=2) for lag in lags])


def matrices(microphones, targets, window, horizon=0, **model):
    """K_yy, K_uy and the diagonal of K_uu, with y stacked lag by lag."""
    centre = microphones.mean(axis=0)
    yy = covariance(microphones, microphones, range(1 - window, window), centre, **model)
    kyy = np.block([[yy[window - 1 + b - a] for b in range(window)] for a in range(window)])
    uy = covariance(targets, microphones, np.arange(window) + horizon, centre, **model)
    prior = [covariance(t[None], t[None], [0], centre, **model).item() for t in targets]
    return kyy, np.hstack(list(uy)), np.array(prior)


def design(microphones, targets, window, snr_db=20, samples=None, horizon=0, **model):
    """The taps and the relative posterior variance, on all samples or on (lag, mic) pairs."""
    kyy, kuy, prior = matrices(microphones, targets, window, horizon, **model)
    used = np.arange(len(kyy)) if samples is None else samples @ (len(microphones), 1)
    noisy = kyy[np.ix_(used, used)] + 10 ** (-snr_db / 10) / (4 * np.pi) * np.eye(len(used))
    weights = np.zeros_like(kuy)
    weights[:, used] = np.linalg.solve(noisy, kuy[:, used].T).T
    taps = weights.reshape(len(targets), window, -1).swapaxes(0, 1)
    return taps, 1 - np.sum(weights * kuy, axis=1) / prior


def convolve(taps, audio):
    """u[n] = sum over w of taps[w] @ y[n - w], from silence."""
    padded = np.vstack([np.zeros((len(taps), audio.shape[1])), audio])
    return sum(padded[len(taps) - w :][: len(audio)] @ tap.T for w, tap in enumerate(taps))
