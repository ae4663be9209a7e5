"""JACK servers with the dummy back end, which stand in for a sound card."""

import contextlib
import shutil
import sys

import pytest


@contextlib.contextmanager
def jack_servers(ros, name):
    """Yield a function that starts a server. JACK has room for only eight names, so reuse them."""
    if not shutil.which("jackd"):
        pytest.skip("needs jackd (Debian's jackd2)")
    for module in ("jack", "sounddevice"):
        code = f"import sys; sys.stderr = None; import {module}"
        if ros.spawn([sys.executable, "-c", code]).ended():
            pytest.skip(f"needs the Python module {module} and its library")
    servers = []

    def start(rate, period, *options, seconds=110):
        command = ["jackd", *(options or ["--no-realtime"]), "-n", name]
        servers.append(
            ros.spawn([*command, "-d", "dummy", "-r", rate, "-p", period], seconds=seconds)
        )
        assert ros.spawn(["jack_wait", "-w", "-t", 20]).ended(30) == 0
        return servers[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JACK_DEFAULT_SERVER", name)
        patch.setenv("JACK_NO_START_SERVER", "1")
        patch.setenv("JACK_NO_AUDIO_RESERVATION", "1")
        try:
            yield start
        finally:
            for server in servers:
                server.kill()
