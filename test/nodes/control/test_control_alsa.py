"""The four nodes on the stand-in card, through PortAudio's ALSA back end."""

import numpy as np
import pytest
from bodies import EARS
from fault_sweep import louder
from helpers import wait
from real_sound import machine

from sfr_ros.anc.runtime.library import is_compiled

pytest.importorskip("rclpy")
from alsa_card import AlsaCard  # noqa: E402
from compiled_room import scene  # noqa: E402


@pytest.mark.skipif(not is_compiled(), reason="sfr_ros was installed with no compiler")
@pytest.mark.timeout(200)
def test_paths_from_a_longer_buffer_serve_and_an_xrun_costs_no_learning(ros, tmp_path, monkeypatch):
    paths, sound = scene(3, np.r_[machine(0), machine(1)])
    card = AlsaCard(monkeypatch, ros, tmp_path, 16000, [(paths[12:], sound)], 190)
    card.configure(periods="16-8192")
    card.measure_paths(2, block_size=256, source__latency=0.004)
    card.rig.write_text(card.rig.read_text().replace("0.004", "0.002"))
    figures = ros.listen("attenuation")
    card.start_nodes()
    card.await_quiet(12)
    status = ros.status("mic_array")
    assert (status["period_frames"], status["buffer_frames"]) == ("16", "32")
    assert np.allclose(np.fromstring(status["delay_change_ms"], sep=","), -2, atol=0.05)

    start = card.now
    card.xrun(0.0005)
    ros.status("mic_array", lambda s: s["delay_change_ms"].startswith(("-1.4", "-1.5")), 60)
    # It would be silent for 3 s more if it listened to the noise again.
    stop = card.await_quiet(10)
    before, after, _ = card.heard(start - 1, stop)
    assert louder(after, before)[1] < 0.5

    seen = len(figures)
    latest = wait(lambda: figures[seen + 3 :])[0]
    true = card.quieter(card.now - 2, card.now)
    times = np.arange(start + 0.5, card.now - 0.25, 0.05)
    back = next(time for time in times if card.quieter(time, time + 0.25) > true - 3)
    print(f"Within 3 dB of {true:.1f} dB after {back - start:.1f} s")
    assert not figures[0].attenuation_db.any()
    assert np.allclose(latest.positions, EARS)
    assert abs(latest.attenuation_db.mean() - true) < 4
    assert latest.expected_attenuation_db.mean() < true + 3
    assert 0 < latest.attenuation_dba.mean() < true

    # A better controller may come at any moment, so only the newest of each can be compared.
    def has_the_clouds_forecast(status):
        forecasts = np.fromstring(status["expected_attenuation_db"], sep=",")
        return np.allclose(figures[-1].expected_attenuation_db.ravel(), forecasts, atol=0.1)

    ros.status("control", has_the_clouds_forecast)
