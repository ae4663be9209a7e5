"""A simulation whose targets follow ``simulation.head`` all the time.

The room's image sources are sorted into directions once. A pose then needs only the body's response
to a plane wave from each. A loudspeaker's direct sound follows the pose too, and its echoes do not.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sfr_ros.estimator.model.propagation import speed_ratio
from sfr_ros.formats.positions.head_movement import read_head_movement
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.simulated.loudspeakers import Playing, through_converter
from sfr_ros.sources.simulated.room import image_high_pass, plane_waves
from sfr_ros.sources.simulated.simulation import Hearing, Simulation, source_places
from sfr_ros.util.errors import SfrError
from sfr_ros.util.fft import fast_length, irfft, rfft
from sfr_ros.util.geometry import distances

#: A segment of the field has this many poses. One gives way to the next over about 16 ms.
_POSES_A_SEGMENT = 8
_KEPT_SEGMENTS = 6
#: The change in a loudspeaker's direct sound lasts this many seconds after it has arrived.
_CHANGE_SECONDS = 0.008
#: Frequencies up to this many bins above the field's band still hold some of a frame's sound.
_SPARE_BINS = 8


class _MovingListener:
    """Some columns of audio that is rendered a segment at a time."""

    def __init__(self, segment: Callable[[int], np.ndarray], length: int, columns: slice) -> None:
        self._segment = segment
        self._length = length
        self._columns = columns

    def hear(self, first: int, count: int) -> np.ndarray:
        segments = range(first // self._length, (first + count - 1) // self._length + 1)
        audio = np.concatenate([self._segment(index)[:, self._columns] for index in segments])
        return audio[first % self._length :][:count]


class _MovingPlaying(Playing):
    """Adds the change that the pose makes, which starts after ``late`` samples of the drive.

    ``change`` gives (points, L, lags) taps for each pose, and the poses are ``step`` samples apart.
    """

    def __init__(
        self, responses: np.ndarray, change: Callable[[int], np.ndarray], step: int, late: int
    ) -> None:
        super().__init__(responses)
        self._change = change
        self._step = step
        self._late = late

    def hear(self, first: int, count: int, played: np.ndarray) -> np.ndarray:
        heard = super().hear(first, count, played)
        done = 0
        while done < count:
            pose, within = divmod(first + done, self._step)
            samples = min(self._step - within, count - done)
            taps, next_taps = self._change(pose), self._change(pose + 1)
            points, _, lags = taps.shape
            newest = len(played) - self._late - count + done + np.arange(samples)
            pasts = played.take(newest[:, None] - np.arange(lags), axis=0)
            pasts = pasts.swapaxes(1, 2).reshape(samples, -1)
            one, next_one = (pasts @ each.reshape(points, -1).T for each in (taps, next_taps))
            shares = np.arange(within, within + samples)[:, None] / self._step
            heard[done : done + samples, :points] += one + shares * (next_one - one)
            done += samples
        return heard


class MovingSimulation(Simulation):
    """Any thread may hear it. The points that hear the head are the microphones and the targets."""

    def __init__(self, rig: Rig) -> None:
        if rig.simulation.field != "room" or rig.incident:
            raise SfrError("simulation.head needs simulation.field 'room', and no incident.")
        self._movement = read_head_movement(rig.simulation.head, rig.targets)
        super().__init__(rig)
        field = self._field
        self._step = field.hop // _POSES_A_SEGMENT
        self._array = slice(len(rig.microphones))
        self._targets = slice(len(rig.microphones), None)
        self._directions, waves = self._plane_waves()
        kept = functools.lru_cache(_KEPT_SEGMENTS)
        self._waves = kept(lambda index: field.render(waves, index * field.hop, field.hop))
        self._noise_segment = kept(self._render)
        self._changes = kept(self._changes_in)
        self._microphones = _MovingListener(self._noise_segment, field.hop, self._array)
        if self._playing:
            self._playing = self._following(self._playing.responses, self._array, self.soonest)

    def targets_at(self, sample: float, targets: np.ndarray) -> np.ndarray:
        """Return where the file has the targets."""
        return self._movement.at(sample / self._rate)

    def at_targets(self, targets: np.ndarray) -> tuple[Hearing, Playing | None]:
        """Return the noise and the loudspeakers' sound at the targets of the file."""
        listener = _MovingListener(self._noise_segment, self._field.hop, self._targets)
        if self._playing is None:
            return listener, None
        responses = self.playing(self._rig.targets).responses
        return listener, self._following(responses, self._targets, self.soonest)

    @functools.cached_property
    def feedback(self) -> Playing:
        """The loudspeakers' sound at the sensors, from a drive that is ``soonest`` samples old."""
        assert self._playing is not None
        return self._following(self._playing.responses[self.soonest :], self._array, 0)

    def _at_sensors(self, first: int, count: int) -> np.ndarray:
        # The head is too far from the upstream sensors to change what they hear.
        audio = super()._at_sensors(first, count)
        audio[:, self._array] = self._microphones.hear(first, count)
        return audio

    def _plane_waves(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (Q, 3) directions, and the field's transfer to each wave at the seat."""
        rig, room = self._rig, self._room
        sources = source_places(rig)
        assert room is not None
        seat, images = np.array(room.seat), [room.images(each) for each in sources]
        form = self._rate, rig.speed_of_sound, self._field.length
        directions, spectra = plane_waves(images, sources, seat, *form)
        return directions, self._field.shaped(spectra)

    def _places(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (B, 3) shift of the body, and the (B, M + P, 3) points as it sees them."""
        rig = self._rig
        shifts = rig.propagation.shift_with(rig.targets, poses)
        microphones = np.broadcast_to(rig.microphones, (len(poses), *rig.microphones.shape))
        return shifts, np.concatenate([microphones, poses], axis=1) - shifts[:, None]

    def _poses_in(self, segment: int) -> np.ndarray:
        """Return those of a segment, and the first of the next."""
        numbers = segment * _POSES_A_SEGMENT + np.arange(_POSES_A_SEGMENT + 1)
        return self._movement.at(numbers * self._step / self._rate)

    def _render(self, segment: int) -> np.ndarray:
        """Overlap and add frames, of which each has a pose at its middle."""
        step, rig = self._step, self._rig
        before = self._waves(max(segment - 1, 0))[-step:] * bool(segment)
        waves = np.vstack([before, self._waves(segment), self._waves(segment + 1)[:step]])
        window = np.sin(np.pi * (np.arange(2 * step) + 0.5) / (2 * step)).astype(np.float32)
        frames = sliding_window_view(waves.astype(np.float32), 2 * step, axis=0)[::step]
        hertz = np.fft.rfftfreq(2 * step, 1 / self._rate)
        hertz = hertz[: np.searchsorted(hertz, self._field.sound.band[1]) + _SPARE_BINS]
        spectra = rfft(frames * window)[:, :, : len(hertz)].swapaxes(1, 2)
        shifts, points = self._places(self._poses_in(segment))
        seats = rig.microphones.mean(axis=0) - shifts
        heard = rig.propagation.plane_waves(points, self._directions, hertz, spectra, seats)
        frames = (irfft(heard.swapaxes(1, 2), 2 * step) * window).swapaxes(1, 2)
        joined = frames[:-1, step:] + frames[1:, :step]
        return self._sensors.gain * joined.reshape(-1, points.shape[1])

    def _following(self, responses: np.ndarray, points: slice, late: int) -> Playing:
        def change(pose: int) -> np.ndarray:
            segment, within = divmod(pose, _POSES_A_SEGMENT)
            return self._changes(segment)[within, points]

        return _MovingPlaying(responses, change, self._step, late)

    def _changes_in(self, segment: int) -> np.ndarray:
        """Return the (B, M + P, L, lags) change in the direct sound, from ``soonest`` on."""
        rig, rate = self._rig, self._rate
        shifts, points = self._places(np.vstack([self._poses_in(segment)[:-1], [rig.targets]]))
        furthest = distances(rig.loudspeakers, points[-1]).max() / rig.speed_of_sound
        lags = fast_length(round((furthest + _CHANGE_SECONDS) * rate))
        hertz = np.fft.rfftfreq(lags, 1 / rate)
        sources = rig.loudspeakers - shifts[:, None]
        # One call for every pair of poses is quicker than a call for each pose.
        pairs = rig.propagation.spectra(points.reshape(-1, 3), sources.reshape(-1, 3), hertz)
        pairs = pairs.reshape(len(hertz), *points.shape[:2], *sources.shape[:2])
        direct = np.einsum("fbpbl->bplf", pairs) * image_high_pass(hertz, rate) / (4 * np.pi)
        changes = through_converter(direct[:-1] - direct[-1], self._latency - self.soonest)
        return changes.astype(np.float32, "C")


def simulate(rig: Rig) -> Simulation:
    """Return the rig's simulation, in air that has warmed by ``simulation.warming``."""
    key, ratio = Simulation.key_of(rig), speed_ratio(rig.simulation.warming)
    # The walls reflect as they did, so the echoes die sooner.
    air = {
        "speed_of_sound": rig.speed_of_sound * ratio,
        "simulation.rt60": rig.simulation.rt60 / ratio,
    }
    rig = rig.changed(air) if rig.simulation.warming else rig
    simulation = MovingSimulation(rig) if rig.simulation.head else Simulation(rig)
    simulation.key = key
    return simulation
