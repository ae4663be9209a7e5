"""A driver that is not mic_array, with a room of its own."""

import threading
import time

import numpy as np
from harness import PointCloud2
from helpers import wait

from sfr_ros.estimator.convolution.stream import dense_stream
from sfr_ros.formats.messages.clouds import CloudDecoder, CloudEncoder
from sfr_ros.util.block import Block


class OtherDriver(threading.Thread):
    """Publishes mic_frames and plays the drive. It waits a while for each block of that.

    ``paths`` and the looped ``noise`` are at the microphones and then the ears. Unless it
    ``is_paced``, it runs faster than real time where it can.
    """

    def __init__(self, ros, microphones, speakers, paths, noise, is_paced=False):
        super().__init__(daemon=True)
        self.gains, self.position, self.running = np.ones(2), 0, True
        #: For each block: the largest drive, and the energy at the ears without it and with it.
        self.played, self.energies = [], []
        self._is_paced = is_paced
        self._count, self._points = len(microphones), np.vstack([microphones, speakers])
        self._room, self._noise = dense_stream(paths), noise
        self._waiting, self._came = {}, threading.Condition()
        self._publisher = ros.node.create_publisher(PointCloud2, "mic_frames", 512)
        self._decoder = CloudDecoder()
        ros.tap_raw("drive", self._take)
        self.start()

    def _take(self, raw):
        block = self._decoder.decode(raw)
        with self._came:
            # The last block, which fades out, is short.
            missing = 128 - len(block.audio)
            self._waiting[block.first_sample] = np.pad(block.audio, ((0, missing), (0, 0)))
            self._came.notify()

    def _next_drive(self):
        """A block that came late does not end the wait, or each one after it would be late too."""
        with self._came:
            self._came.wait_for(lambda: max(self._waiting, default=-1) >= self.position, 0.25)
            return self._waiting.pop(self.position, np.zeros((128, 2)))

    def run(self):
        encoder = CloudEncoder()
        while self.running:
            due = time.monotonic() + 128 / 8000 * self._is_paced
            drive = self._next_drive()
            alone = self._noise[self.position % len(self._noise) :][:128]
            sound = alone + self._room.process(drive * self.gains)
            audio = np.c_[sound[:, : self._count], drive]
            frame = Block(audio, 8000, self.position, 0, "a", self._points, loudspeakers=2)
            self._publisher.publish(encoder.encode(frame))
            self.energies.append([np.sum(each[:, self._count :] ** 2) for each in (alone, sound)])
            self.played.append(np.abs(drive).max())
            self.position += 128
            time.sleep(max(due - time.monotonic(), 0))

    def loudest(self, seconds=2):
        """The largest drive in the next seconds of the stream."""
        start = len(self.played) + 8
        wait(lambda: len(self.played) > start + 62.5 * seconds, "the stream", 60)
        return max(self.played[start:])

    def quiet(self):
        """How many dB quieter the ears were in the last second."""
        before, after = np.sum(self.energies[-62:], axis=0)
        return 10 * np.log10(before / after)

    def stop(self):
        self.running = False
        self.join()
