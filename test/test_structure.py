import ast
import re
import runpy
import subprocess
import sys

import pytest
from helpers import ROOT

import sfr_ros

FLOORS = {"core": 0, "io": 1, "plots": 2, "sources": 2, "api": 2, "ros": 3, "study": 3, "cli": 4}
ROS = re.compile(r"rclpy|rcl_interfaces|.*_(msgs|srvs)")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")


@pytest.mark.parametrize("package", sorted(FLOORS.keys() - {"api"}))
def test_imports_point_down(package):
    found = [name for path in (ROOT / "sfr_ros" / package).rglob("*.py") for name in imports(path)]
    inner = {name[1] for name in found if name[0] == "sfr_ros" and len(name) > 1} - {package}
    outer = {name[0] for name in found} - sys.stdlib_module_names - {"sfr_ros"}
    assert all(FLOORS[name] < FLOORS[package] for name in inner)
    assert any(map(ROS.fullmatch, outer)) == (package == "ros")
    assert package != "core" or outer == {"numpy", "scipy"}


def test_the_public_names_load_no_ros_and_no_optional_library():
    code = "import sys; from sfr_ros import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()
    assert "sfr_ros.api" in loaded
    assert not {"rclpy", "matplotlib", "soundfile", "rosbags", "sounddevice"} & set(loaded)


def test_the_settings_page_is_up_to_date():
    script = runpy.run_path(str(ROOT / "scripts" / "settings_page.py"))
    assert script["PAGE"].read_text() == script["page"]()


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.S)[1], {})
    assert (tmp_path / "filter.npz").exists()


def test_the_versions_agree():
    assert f"<version>{sfr_ros.__version__}<" in (ROOT / "package.xml").read_text()
    assert f'version="{sfr_ros.__version__}"' in (ROOT / "setup.py").read_text()
