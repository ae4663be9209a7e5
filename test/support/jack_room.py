"""A JACK client that plays a room: loudspeakers in, microphones out.

Once the folder has a file called fan, the noise plays too. With one called paths_N, the room has
its Nth paths. Each second it prints how much quieter the ears are than the noise alone.
"""

import queue
import signal
import sys
from pathlib import Path

import jack
import numpy as np

from sfr_ros.estimator.convolution.stream import dense_stream

folder = Path(sys.argv[1])
data = dict(np.load(folder / "room.npz"))
client = jack.Client("room", no_start_server=True)
rooms = [dense_stream(paths) for paths in data["paths"]]
room = rooms[0]
speakers = [client.inports.register(f"in_{n}") for n in range(2)]
microphones = [client.outports.register(f"out_{n}") for n in range(8)]
position, fan, energies = 0, False, queue.SimpleQueue()
for each in rooms:
    each.process(np.zeros((client.blocksize, 2), "f4"))


@client.set_process_callback
def process(count):
    global position
    noise = fan * data["noise"][(position + np.arange(count)) % len(data["noise"])]
    total = noise + room.process(np.column_stack([port.get_array() for port in speakers]))
    for port, values in zip(microphones, total.T, strict=False):
        port.get_array()[:] = values
    position += count
    energies.put([np.sum(each[:, 8:] ** 2) for each in (noise, total)])


signal.signal(signal.SIGINT, signal.SIG_DFL)
client.activate()
print("playing", flush=True)
while True:
    before, after = np.sum(
        [energies.get() for _ in range(client.samplerate // client.blocksize)], axis=0
    )
    if before:
        print("quieter", 10 * np.log10(before / after), flush=True)
    fan = (folder / "fan").exists()
    room = rooms[max((int(path.name[6:]) for path in folder.glob("paths_*")), default=0)]
