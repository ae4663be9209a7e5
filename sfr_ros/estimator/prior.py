"""The sound that a design expects: a learned scene, the paper's flat band, or a natural one."""

from dataclasses import replace

import numpy as np

from sfr_ros.estimator.model.covariance import FIELD_VARIANCE, Field, SoundModel, noise_variance
from sfr_ros.estimator.model.diffuse_field import DiffuseField
from sfr_ros.estimator.model.point_sources import SourceModel, source_sphere
from sfr_ros.estimator.model.sphere import RigidSphere
from sfr_ros.estimator.model.temporal_spectrum import decorrelation, natural_lines
from sfr_ros.estimator.problem import Problem, source_centre

#: In a natural model ``snr_db`` sets the microphones' mismatch, and their hiss is this much weaker.
_HISS_BELOW_MISMATCH_DB = 5.0
#: A body scatters up to this many times the band's top, and at least up to this ka. Above both,
#: the sound is weak and hardly coherent, and the body's series would cost most of a design.
_SCATTERED_BAND_TOPS = 4.0
_MIN_SCATTERED_KA = 8.0


def sound_model(problem: Problem) -> SoundModel:
    """Return the model that the problem's scene or spectrum names."""
    if problem.scene is not None:
        # A scene is the sound that arrives, at its own speed. The body is where it is now.
        learned = problem.scene.model
        speed = learned.propagation.speed_of_sound
        now = replace(learned, propagation=replace(problem.propagation, speed_of_sound=speed))
        return SoundModel((now,), learned.noise)
    if problem.spectrum == "flat":
        sphere = _flat_band(problem, problem.band)
        return SoundModel((sphere,), noise_variance(problem.snr_db))
    hiss = noise_variance(problem.snr_db + _HISS_BELOW_MISMATCH_DB)
    return SoundModel(_natural_fields(problem), hiss, mismatch=10 ** (-problem.snr_db / 10))


def _flat_band(problem: Problem, band: tuple[float, float]) -> SourceModel:
    return source_sphere(
        source_centre(problem.microphones, problem.propagation),
        problem.source_radius,
        problem.quadrature_points,
        band,
        problem.frequency_nodes(band),
        problem.propagation,
    )


def _natural_fields(problem: Problem) -> tuple[Field, ...]:
    top, nyquist, air = problem.band[1], problem.sample_rate / 2, problem.propagation

    def lines(low: float, high: float) -> np.ndarray:
        if low >= high:
            return np.zeros((2, 0))
        frequencies, shares = natural_lines(
            (low, high), top, nyquist, problem.longest_delay, problem.digits
        )
        return np.array([frequencies, FIELD_VARIANCE * shares])

    scattered_to = nyquist
    if isinstance(air, RigidSphere):
        by_size = _MIN_SCATTERED_KA * air.speed_of_sound / (2 * np.pi * air.radius)
        scattered_to = min(max(_SCATTERED_BAND_TOPS * top, by_size), nyquist)
    within, above, highest = lines(0, top), lines(top, scattered_to), lines(scattered_to, nyquist)

    fields: list[Field] = []
    if problem.source_radius:
        sphere = _flat_band(problem, (0, top))
        fields.append(replace(sphere, power=sphere.power * within[1].sum() / FIELD_VARIANCE))
    else:
        above = np.hstack([within, above])
    for (frequencies, power), medium in ((above, air), (highest, air.open_air)):
        if len(frequencies):
            loss = decorrelation(frequencies, top, air.speed_of_sound)
            fields.append(DiffuseField(frequencies, power, loss, medium))
    return tuple(fields)
