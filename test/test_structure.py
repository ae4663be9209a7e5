import ast
import graphlib
import re
import runpy
import subprocess
import sys

import pytest
from helpers import ROOT

import sfr_ros

FLOORS = {"core": 0, "native": 1, "io": 1, "plots": 2, "sources": 2, "api": 2}
FLOORS |= {"ros": 3, "study": 3, "cli": 4}
#: Within a package, a folder imports only those before it. "" is the package's own files.
ORDERS = {
    "core": ["", "model", "channels", "stream", "design", "placement", "analysis", "control"],
    "core/control": ["", "tones", "broadband"],
    "sources": ["", "recorded", "card", "simulated"],
    "io": ["", "tables", "positions", "samples", "messages", "stored", "rig", "export"],
}
PACKAGE = ROOT / "sfr_ros"
ROS = re.compile(r"rclpy|rcl_interfaces|.*_(msgs|srvs)")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = node.module.split(".")
            # Each name may be a module of that package.
            names = [[*module, alias.name] for alias in node.names]
            modules = [name for name in names if ROOT.joinpath(*name).with_suffix(".py").is_file()]
            yield from modules or [module]


@pytest.mark.parametrize("package", sorted(FLOORS.keys() - {"api"}))
def test_imports_point_down(package):
    found = [name for path in (ROOT / "sfr_ros" / package).rglob("*.py") for name in imports(path)]
    inner = {name[1] for name in found if name[0] == "sfr_ros" and len(name) > 1} - {package}
    outer = {name[0] for name in found} - sys.stdlib_module_names - {"sfr_ros"}
    assert all(FLOORS[name] < FLOORS[package] for name in inner)
    assert any(map(ROS.fullmatch, outer)) == (package == "ros")
    assert package != "core" or outer == {"numpy", "scipy"}


def folder_imports(package):
    """Yield (folder, the folder that it imports) within a package. Subfolders count as theirs."""
    prefix = ["sfr_ros", *package.split("/")]
    for path in (PACKAGE / package).rglob("*.py"):
        own = "".join(path.relative_to(PACKAGE / package).parts[:-1][:1])
        for name in imports(path):
            if name[: len(prefix)] == prefix:
                folder = "".join(name[len(prefix) :][:1])
                yield own, folder if (PACKAGE / package / folder).is_dir() else ""


@pytest.mark.parametrize("package", ORDERS)
def test_folders_import_only_those_before_them(package):
    order = ORDERS[package]
    folders = {path.parent.name for path in (PACKAGE / package).glob("*/__init__.py")}
    assert folders == set(order) - {""}
    assert all(order.index(own) >= order.index(used) for own, used in folder_imports(package))


def test_no_import_goes_in_a_circle():
    """Imports within a function, and those for types alone, count too."""
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        graph[module] = {".".join(name) for name in imports(path)}
    assert "sfr_ros.quality.error.expected_error" in graph["sfr_ros.estimator.filter"]
    graphlib.TopologicalSorter(graph).prepare()


def test_a_node_imports_only_its_own_folder_and_the_runtime():
    assert all(used in (own, "runtime") for own, used in folder_imports("ros") if own)


def test_no_two_modules_differ_only_by_a_plural():
    names = {path.stem for path in PACKAGE.rglob("*.py")}
    assert not {name for name in names if {name + "s", name + "es"} & names}


def test_the_parts_of_selection_load_no_ros():
    parts = [
        p.stem
        for p in (PACKAGE / "ros" / "selection").glob("[a-z]*.py")
        if p.stem not in ("node", "transforms")
    ]
    code = "".join(f"import sfr_ros.ros.selection.{part};" for part in parts)
    code += "import sys; assert 'rclpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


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
    page = (ROOT / "docs" / "reference" / "python.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], {})
    assert (tmp_path / "filter.npz").exists()


def test_every_link_of_the_manual_leads_somewhere_and_the_readme_lists_every_page():
    pages = list((ROOT / "docs").rglob("*.md"))
    readme = ROOT / "README.md"
    for page in [readme, *pages]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in anchors, (page.name, file, anchor)
    assert all(f"({page.relative_to(ROOT)})" in readme.read_text() for page in pages)


def test_the_versions_agree():
    assert f"<version>{sfr_ros.__version__}<" in (ROOT / "package.xml").read_text()
    assert f'version="{sfr_ros.__version__}"' in (ROOT / "setup.py").read_text()
