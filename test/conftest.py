import fcntl
import itertools
import os
import re
import sys
from pathlib import Path

# Set here, because Humble's pytest 6 has no pythonpath option.
sys.path[:0] = [str(Path(__file__).parents[1]), str(Path(__file__).parent / "support")]

from sfr_ros.util.children import IMPORT_ROOT, keep_dds_local, limit_blas_threads  # noqa: E402

limit_blas_threads()
os.environ["PYTHONPATH"] = f"{IMPORT_ROOT}:{os.environ.get('PYTHONPATH', '')}".rstrip(":")
keep_dds_local()
# Over a hundred children import the package, and need not each compile it.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import hypothesis  # noqa: E402
import pytest  # noqa: E402

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("SFR_EXAMPLES", "60")),
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")
_namespaces = itertools.count()
_WORKERS_LOCK = os.open(__file__, os.O_RDONLY)
#: These close a loop through four nodes in real time. Any test beside one would starve it.
_REAL_TIME_LOOPS = ("nodes/control/test_control_", "nodes/control/test_interlock_", "cli/test_demo")
#: These wait in real time, compile, or sweep. scripts/test leaves them out unless given -m slow.
_SLOW = (
    *_REAL_TIME_LOOPS,
    *("nodes/test_launch", "nodes/test_network", "nodes/mic_array/", "test_stand_in_card"),
    *("nodes/reconstruction/test_faults", "nodes/runtime/test_lifecycle"),
    *("test_moving_head", "test_safe_by_default", "test_ceiling", "test_lean_watch"),
    *("test_design_scheduler", "test_warming", "util/test_limits", "learning/test_learning"),
    *("paper/test_study", "cli/test_long_takes", "cli/test_prove", "cli/test_simulate"),
)


def pytest_configure(config):
    # xdist would otherwise leave the files with few tests, which are the slow ones, to the end.
    config.option.loadscopereorder = False


def is_loop(item):
    return any(part in item.nodeid for part in _REAL_TIME_LOOPS)


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtest_protocol(item, nextitem):
    """Run a file of real-time loops while no other worker runs a file.

    This is no fixture, so that the wait does not count toward a test's timeout.
    """
    fcntl.flock(_WORKERS_LOCK, fcntl.LOCK_EX if is_loop(item) else fcntl.LOCK_SH)
    yield
    if nextitem is None or nextitem.module is not item.module:
        fcntl.flock(_WORKERS_LOCK, fcntl.LOCK_UN)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the slow tests. One worker runs the real-time loops, and the others a file each."""
    for item in items:
        if any(part in item.nodeid.partition("::")[0] for part in _SLOW):
            item.add_marker(pytest.mark.slow)
    if not config.pluginmanager.hasplugin("xdist"):
        return
    items.sort(key=lambda item: (not is_loop(item), "test_study" not in item.nodeid))
    for item in items:
        item.add_marker(pytest.mark.xdist_group("loops" if is_loop(item) else item.module.__name__))


@pytest.fixture
def ros(tmp_path):
    """A probe node in a fresh namespace, which also starts and ends the nodes under test."""
    pytest.importorskip("rclpy")
    from harness import Probe

    with Probe(f"/t{os.getpid()}_{next(_namespaces)}", tmp_path) as probe:
        yield probe


@pytest.fixture
def sfr(capsys, caplog):
    """Run the sfr command in this process. Returns (status, stdout, stderr and warnings)."""
    from sfr_ros.cli.main import main

    def run(*arguments):
        caplog.clear()
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        # A progress bar shows only once a command has taken 2 s, so on a busy machine.
        return status, out, re.sub(r"\r.*\n?", "", err) + caplog.text

    return run


@pytest.fixture
def jack_server(ros, request):
    """Returns a function that starts a JACK server with its dummy back end."""
    from jack_servers import jack_servers

    with jack_servers(ros, f"sfr_ros_{request.module.__name__}") as start:
        yield start
