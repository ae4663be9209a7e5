"""PortAudio's ALSA back end on a stand-in card: its round trip, its xruns, and opening it."""

import contextlib
import itertools
import re
import threading
import time

import numpy as np
import pytest
from alsa_card import AlsaCard
from broadband import headrest
from compiled_room import BUFFER, PERIOD, RIG
from helpers import ROOT, wait, write_rig

from sfr_ros import SfrError
from sfr_ros.anc.runtime.library import is_compiled
from sfr_ros.anc.sources.opening import open_playing
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.sources.card import alsa
from sfr_ros.sources.card.timing import NO_PRIORITY

pytestmark = pytest.mark.skipif(not is_compiled(), reason="sfr_ros was installed with no compiler")


@pytest.fixture
def card(monkeypatch, tmp_path):
    """The headrest's paths have 2 ms of a card's own, which are taken out."""
    scene = headrest(3).paths[16:], np.zeros((800, 11))
    return AlsaCard(monkeypatch, None, tmp_path, 48000, [scene], lags=24, logged_seconds=1)


@contextlib.contextmanager
def opened(card, **settings):
    rig = read_rig(write_rig(card.folder, **RIG | {"paths": ""} | settings))
    with contextlib.closing(open_playing(rig, time.time_ns)) as source:
        yield source


def refusal(card, **settings):
    with pytest.raises(SfrError) as error, opened(card, **settings):
        pass
    return str(error.value)


def paths(card, sfr):
    rig = write_rig(card.folder, **RIG)
    return sfr("paths", rig, "--seconds", 2, "-o", card.folder / "paths.npz")


def test_with_a_least_period_of_1_ms_the_sound_arrives_within_3_ms(card, sfr):
    status, out, said = paths(card, sfr)
    assert (status, said) == (0, "")
    arrivals = [float(ms) for ms in re.findall(r"arrives after (\S+) ms", out)]
    print(out)
    assert len(arrivals) == 2
    assert 2 < min(arrivals) <= max(arrivals) < 3
    assert "a period of 48 frames (1.0 ms) and a buffer of 96 frames (2.0 ms)" in out
    assert "xrun" not in out


@pytest.mark.parametrize(
    ("periods", "latency", "period"),
    [("16-8192", 0.002, 48), ("16 32 64 512", 0.002, 32), ("96-8192", 0.002, 96)]
    + [("16-8192", 0.005, 120)],
)
def test_the_buffer_is_two_periods_within_the_latency_if_it_can_be(card, periods, latency, period):
    card.configure(periods=periods)
    with opened(card, source__latency=latency) as source:
        next(source.blocks())
        shown = source.report()
    assert (card.state[PERIOD], card.state[BUFFER]) == (period, 2 * period)
    assert (shown["period_frames"], shown["buffer_frames"]) == (period, 2 * period)


def test_paths_are_measured_between_xruns_that_change_the_round_trip(card, sfr):
    def have_xruns():
        for seconds in (3.1, 5.6):
            card.until(seconds)
            card.xrun(0.0005)

    thread = threading.Thread(target=have_xruns)
    thread.start()
    status, out, said = paths(card, sfr)
    thread.join()
    assert (status, said) == (0, "")
    assert "The card had 2 xruns" in out
    assert float(re.search(r"Fit: (\S+) dB", out)[1]) < -25


def test_xruns_that_persist_are_named_and_one_is_not(card):
    with opened(card) as source:
        blocks = source.blocks()
        for count in (1, 2, 3):
            next(blocks)
            assert not source.cautions()["xrun_rate"]
            card.xrun()
            next(block for block in itertools.islice(blocks, 500) if source.breaks == count)
        assert "xruns again and again. Raise source.latency" in source.cautions()["xrun_rate"]
        has_priority = source.callback.status().real_time
        assert source.cautions()["priority"] == ("" if has_priority else NO_PRIORITY)


@pytest.mark.parametrize("rate", [0, 48000])
def test_a_device_that_takes_any_rate_runs_at_48_khz_with_no_warning(card, rate, caplog):
    card.configure(rates="8000-192000")
    with opened(card, source__rate=rate) as source:
        assert source.report()["card_rate"] == 48000
    assert not caplog.text


def test_a_card_at_no_multiple_plays_drive_unless_the_callback_is_required(card, caplog):
    card.configure(rates="44100")
    with opened(card, control__broadband=False) as source:
        assert not source.has_engine
    assert "Until then it plays only 'drive'" in caplog.text


def test_a_card_at_a_multiple_runs_the_engine_by_default(card):
    with opened(card, control__broadband=False) as source:
        assert source.has_engine


def test_a_card_with_only_44100_hz_gets_the_rates_that_work(card, caplog):
    card.configure(rates="44100")
    for device in ("room", "converted"):
        assert "Set sample_rate to 7350 or 8820" in refusal(card, source__device=device)
    with opened(card, sample_rate=8820) as source:
        assert next(source.blocks()).sample_rate == 8820
    with opened(card, source__device="converted", source__rate=48000):
        assert "may resample" in caplog.text


def test_a_card_that_opens_2_or_10_outputs_serves_4_loudspeakers(card):
    card.configure(outputs="2 10")
    four = [[-0.14, y, z] for y in (0.17, -0.17) for z in (0.08, -0.08)]
    with opened(card, geometry__loudspeakers=np.array(four)) as source:
        assert next(source.blocks()).loudspeakers == 4
        assert source.callback.setup.outputs == 10


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"busy": "playback"}, "playback of 'room' is busy.*PipeWire"),
        ({"busy": "capture"}, "capture of 'room' is busy.*PipeWire"),
        ({"busy": "capture playback"}, "capture of 'room' is busy"),
        ({"format": "S24_LE"}, "only in the format S24_LE, which PortAudio lacks"),
    ],
)
def test_the_true_cause_is_named(card, changes, cause):
    card.configure(**changes)
    assert re.search(cause, refusal(card))


def test_the_program_that_holds_a_card_is_found_where_linux_lists_it(tmp_path, monkeypatch):
    files = {
        "cards": " 1 [UMC1820        ]: USB-Audio - UMC1820\n       BEHRINGER UMC1820 at usb-1\n",
        "card1/pcm0c/sub0/status": "state: RUNNING\nowner_pid   : 812\n",
        "812/comm": "pipewire\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(alsa, "_CARDS", tmp_path)
    monkeypatch.setattr(alsa, "_PROCESSES", tmp_path)
    assert alsa.hardware_names("umc") == ["UMC1820 (hw:1,0)"]
    assert alsa._holder("UMC1820 (hw:1,0)", alsa.CAPTURE) == "PipeWire (process 812)"


def test_an_unplugged_card_gets_one_message_and_is_opened_again(card, capfd):
    with opened(card) as source:
        blocks = source.blocks()
        next(blocks)
        card.pull_the_cable()
        with pytest.raises(SfrError, match="stalled or is gone"):
            list(itertools.islice(blocks, 500))
        card.pull_the_cable(False)
        next(source.blocks())
        wait(lambda: source.openings == 2)
    assert capfd.readouterr().err == ""


def test_rosdep_brings_portaudio_and_sounddevice():
    keys = re.findall(r"<exec_depend>(.*)<", (ROOT / "package.xml").read_text())
    assert {"portaudio19-dev", "python3-sounddevice-pip"} <= set(keys)
