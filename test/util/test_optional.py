import sys
import sysconfig

from sfr_ros.util.optional import pip_install


def test_the_pip_hint_works_on_a_managed_system_python(tmp_path, monkeypatch):
    monkeypatch.setattr(sysconfig, "get_path", lambda _: str(tmp_path))
    monkeypatch.setattr(sys, "prefix", sys.base_prefix)
    assert pip_install("rosbags").endswith("-m pip install rosbags")
    (tmp_path / "EXTERNALLY-MANAGED").touch()
    assert pip_install("rosbags").endswith("install --user --break-system-packages rosbags")
