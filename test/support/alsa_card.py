"""A stand-in sound card for PortAudio's ALSA back end, with a room behind it."""

import subprocess
import sys

import pytest
from compiled_room import DELAY, UNPLUGGED, XRUNS_WANTED, CompiledRoom, compile_support

#: A USB card, whose least period is 1 ms.
USB = {"rates": "48000", "periods": "48-8192", "outputs": "2", "format": "FLOAT_LE", "busy": ""}
#: PortAudio aborts if every device in the list can be opened, hence the first.
_CONFIGURATION = """
pcm_type.card {{ lib "{folder}/card.so" }}
pcm.absent {{ type hw; card 31 }}
pcm.room {{ type card; folder "{folder}"; {settings} }}
pcm.converted {{ type plug; slave.pcm "room" }}
"""


class AlsaCard(CompiledRoom):
    """The device "room", for every process that is started after it."""

    def __init__(self, monkeypatch, *room, **sizes):
        if subprocess.run([sys.executable, "-c", "import sounddevice"], timeout=60).returncode:
            pytest.skip("needs the Python module sounddevice and its library")
        super().__init__(*room, **sizes)
        monkeypatch.setenv("ALSA_CONFIG_PATH", str(self.folder / "alsa.conf"))
        monkeypatch.setenv("JACK_NO_START_SERVER", "1")

    def start(self):
        # It stays loaded, since ALSA would forget the room whenever the device is closed.
        flags = "-shared", "-fPIC", "-DPIC", "-Wl,-z,nodelete", "-lasound"
        compile_support("alsa_card.c", self.folder / "card.so", "alsa/asoundlib.h", *flags)
        self.configure()

    def configure(self, **changes):
        values = USB | {"rates": self.rate, "inputs": self.sensors} | changes
        settings = "; ".join(f'{name} "{value}"' for name, value in values.items())
        text = _CONFIGURATION.format(folder=self.folder, settings=settings)
        (self.folder / "alsa.conf").write_text(text)

    def xrun(self, added_seconds=0.0):
        self.state[DELAY] += round(added_seconds * self.rate)
        self.state[XRUNS_WANTED] += 1

    def pull_the_cable(self, is_out=True):
        self.state[UNPLUGGED] = is_out
