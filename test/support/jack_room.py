"""A JACK client that plays a room: loudspeakers in, microphones out.

Once the folder has a file called fan, the noise plays too. Each second it prints how much quieter
the ears are than the noise alone.
"""

import queue
import sys
from pathlib import Path

import jack
import numpy as np

from sfr_ros.core.stream.streaming import dense_stream

folder = Path(sys.argv[1])
data = dict(np.load(folder / "room.npz"))
client, room = jack.Client("room", no_start_server=True), dense_stream(data["paths"])
speakers = [client.inports.register(f"in_{n}") for n in range(2)]
microphones = [client.outports.register(f"out_{n}") for n in range(8)]
position, fan, energies = 0, False, queue.SimpleQueue()
room.process(np.zeros((client.blocksize, 2), "f4"))


@client.set_process_callback
def process(count):
    global position
    noise = fan * data["noise"][(position + np.arange(count)) % len(data["noise"])]
    total = noise + room.process(np.column_stack([port.get_array() for port in speakers]))
    for port, values in zip(microphones, total.T, strict=False):
        port.get_array()[:] = values
    position += count
    energies.put([np.sum(each[:, 8:] ** 2) for each in (noise, total)])


client.activate()
print("playing", flush=True)
while True:
    before, after = np.sum(
        [energies.get() for _ in range(client.samplerate // client.blocksize)], axis=0
    )
    if before:
        print("quieter", 10 * np.log10(before / after), flush=True)
    fan = (folder / "fan").exists()
