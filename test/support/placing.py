"""Places that a seat allows, and other ways of choosing among them."""

import itertools

import numpy as np
from bodies import EARS
from helpers import nmse

import sfr_ros
from sfr_ros.estimator.lmmse import Estimator
from sfr_ros.estimator.problem import make_problem


def shell(outline, height, spacing=0.015):
    """An upright sheet through these (x, y) points on the left, and their mirror images."""
    outline = np.array(outline, float)
    lengths = np.r_[0, np.cumsum(np.linalg.norm(np.diff(outline, axis=0), axis=1))]
    along = np.linspace(0, lengths[-1], round(lengths[-1] / spacing) + 1)
    xs, ys = (np.interp(along, lengths, column) for column in outline.T)
    heights = np.linspace(-height, height, 2 * round(height / spacing) + 1)
    left = np.array([(x, y, z) for x, y in zip(xs, ys, strict=True) for z in heights])
    return np.unique(np.vstack([left, left * (1, -1, 1)]).round(4) + 0.0, axis=0)


#: The surface on which the headrest's microphones lie.
HEADREST_SHELL = shell([(-0.12, 0), (-0.12, 0.06), (-0.05, 0.14)], 0.05, 0.0125)
#: The same with wings beside the ears, 5 cm or more from them.
WINGS = shell([(-0.12, 0), (-0.12, 0.06), (-0.05, 0.14), (0.06, 0.14)], 0.075)
assert np.linalg.norm(WINGS[:, None] - EARS, axis=2).min() >= 0.05


def exhaustive(candidates, targets, count, **settings):
    """The choice with the least mean variance."""
    estimator = Estimator(make_problem(candidates, targets, **settings))
    kyy, kuy, prior = estimator.kyy, estimator.kuy(targets), estimator.model.variance(targets)
    whole = kyy.among(np.arange(kyy.size)) + estimator.model.noise * np.eye(kyy.size)

    def variance(chosen):
        rows = (np.arange(kyy.window)[:, None] * len(candidates) + chosen).ravel()
        weights = np.linalg.solve(whole[np.ix_(rows, rows)], kuy[:, rows].T).T
        return np.mean(1 - np.sum(kuy[:, rows] * weights, axis=1) / prior)

    return list(min(itertools.combinations(range(len(candidates)), count), key=variance))


def variance_db(microphones, targets, **settings):
    return 10 * np.log10(sfr_ros.design(microphones, targets, **settings).variance.mean())


def measured_db(candidates, chosen, targets, heard, truth, **settings):
    """The error of the filter for these microphones, on what all the candidates ``heard``."""
    fir = sfr_ros.design(candidates[chosen], targets, **settings)
    return nmse(fir.stream().process(heard[:, chosen])[200:], truth[200:])


def mutual_information(covariance, count):
    """Greedy choice by the information shared with the other places (Krause et al.)."""

    def given(place, others):
        cross = covariance[others, place]
        return covariance[place, place] - cross @ np.linalg.solve(
            covariance[np.ix_(others, others)], cross
        )

    chosen, rest = [], list(range(len(covariance)))
    for _ in range(count):
        alone = 1 / np.diag(np.linalg.inv(covariance[np.ix_(rest, rest)]))
        ratios = [
            given(place, chosen) if chosen else covariance[place, place] for place in rest
        ] / alone
        chosen.append(rest.pop(int(np.argmax(ratios))))
    return chosen
