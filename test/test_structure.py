import ast
import graphlib
import importlib.util
import re
import runpy
import subprocess
import sys

from helpers import ROOT

import sfr_ros

#: Each folder imports only those before it.
ORDER = [
    *("util", "estimator/model", "estimator/convolution", "quality/channels", "quality/error"),
    *("estimator", "placement", "learning", "quality", "streaming"),
    *("formats", "formats/tables", "formats/positions", "formats/samples", "formats/messages"),
    *("formats/stored", "formats/rig", "formats/export"),
    *("sources", "sources/recorded", "sources/card", "sources/simulated"),
    *("anc", "anc/paths", "anc/runtime", "anc/design", "anc/formats", "anc/sources"),
    *("anc/supervision", "", "paper", "nodes/runtime", "nodes", "cli"),
]
#: These need nothing but NumPy and SciPy.
MATHEMATICS = ("estimator", "placement", "learning", "quality", "streaming")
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


def folder_of(parts):
    """The entry of ``ORDER`` that a module belongs to, given the parts of its name."""
    return next(name for n in (2, 1, 0) if (name := "/".join(parts[1:][:n])) in ORDER)


def modules():
    """Yield the parts of each module's name, and of each name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        if path.stem not in ("__init__", "__main__"):
            yield path.relative_to(ROOT).with_suffix("").parts, list(imports(path))


def test_folders_import_only_those_before_them():
    upward = [
        (own, name)
        for own, names in modules()
        for name in names
        if name[0] == "sfr_ros" and ORDER.index(folder_of(name)) > ORDER.index(folder_of(own))
    ]
    assert upward == []


def test_only_the_nodes_import_ros():
    users = {own[1] for own, names in modules() if any(ROS.fullmatch(name[0]) for name in names)}
    assert users == {"nodes"}


def test_the_mathematics_needs_only_numpy_and_scipy():
    used = {name[0] for own, names in modules() if own[1] in MATHEMATICS for name in names}
    assert used - sys.stdlib_module_names == {"numpy", "scipy", "sfr_ros"}


def test_only_the_nodes_the_commands_and_the_api_import_noise_control():
    users = {own[1] for own, names in modules() if ["sfr_ros", "anc"] in (n[:2] for n in names)}
    assert users == {"anc", "api", "cli", "nodes"}


def test_virtual_microphones_load_no_noise_control():
    commands = "calibrate demo design devices evaluate export learn place reconstruct train tune"
    loaded = ["api", *(f"cli.{name}" for name in commands.split())]
    if importlib.util.find_spec("rclpy"):
        loaded += [
            f"nodes.{name}.{name}_node" for name in ("mic_array", "reconstruction", "selection")
        ]
        loaded.append("nodes.demo")
    code = "import sys; sys.modules['sfr_ros.anc'] = None;"
    code += "".join(f"import sfr_ros.{name};" for name in loaded)
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


def test_no_import_goes_in_a_circle():
    """Imports within a function, and those for types alone, count too."""
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        graph[module] = {".".join(name) for name in imports(path)}
    assert "sfr_ros.quality.error.expected_error" in graph["sfr_ros.estimator.filter"]
    graphlib.TopologicalSorter(graph).prepare()


def test_a_node_imports_only_its_own_folder_and_the_runtime():
    for own, names in modules():
        used = {name[2] for name in names if name[:2] == ["sfr_ros", "nodes"]}
        assert own[1] != "nodes" or len(own) == 3 or used <= {own[2], "runtime"}, own


def test_no_two_modules_differ_only_by_a_plural():
    names = {path.stem for path in PACKAGE.rglob("*.py")}
    assert not {name for name in names if {name + "s", name + "es"} & names}


def test_the_parts_of_selection_load_no_ros():
    parts = [
        p.stem
        for p in (PACKAGE / "nodes" / "selection").glob("[a-z]*.py")
        if p.stem != "selection_node"
    ]
    code = "".join(f"import sfr_ros.nodes.selection.{part};" for part in parts)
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
