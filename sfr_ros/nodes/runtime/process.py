"""How a node's process starts and stops. Imports nothing heavy, so that it can run first."""

import faulthandler
import logging
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

from sfr_ros.nodes.runtime import fastdds
from sfr_ros.util.children import limit_blas_threads, switch_threads_often
from sfr_ros.util.errors import SfrError, UnavailableError
from sfr_ros.util.optional import require

#: With this variable set, a node exits with this status on a fault that a restart cannot mend.
SUPERVISED = "SFR_SUPERVISED"
PERMANENT_FAULT = 78
#: An orderly exit tells the other nodes at once. A stuck driver may hold it up for this long.
_GRACE_SECONDS = 2.0
#: Under the 5 s after which ``ros2 launch`` escalates.
_LAST_SECONDS = 4.0
_PORT_CHECK_SECONDS = 2.0
_NO_LOG_FOLDER = (
    "ROS has no folder for its log. Set HOME or ROS_LOG_DIR to one that this user may write in, "
    "under systemd with Environment=."
)
_DEAF = (
    "Fast DDS replaced this node's shared-memory port while the node was stopped, so it hears "
    "nothing. Start it again, as ros2 launch does."
)


def require_ros() -> Any:
    """Import rclpy, or say how to get it."""
    return require(
        "rclpy", "Running nodes", "source ROS 2, or use the .venv that scripts/demo makes"
    )


def run_node(name: str, create: Callable[[], Any]) -> NoReturn:
    """Spin the node that ``create`` makes, until SIGINT, SIGTERM or a fault in any thread."""
    # The exit status that each signal or fault asks for. The first counts.
    outcome: list[int] = []
    on_signals(lambda: _exit(0))
    limit_blas_threads()
    switch_threads_often()
    logging.basicConfig(format=f"[WARN] [{name}]: %(message)s")

    def crashed(failure: Any) -> None:
        if not outcome:
            traceback.print_exception(failure.exc_value)
            outcome.append(1)

    threading.excepthook = crashed
    try:
        rclpy = require_ros()
        node = _start(rclpy, create)
    except (SfrError, MemoryError) as error:
        print(f"[ERROR] [{name}]: {str(error) or 'Out of memory.'}", file=sys.stderr)
        permanent = not isinstance(error, UnavailableError) and SUPERVISED in os.environ
        _exit(PERMANENT_FAULT if permanent else 1)
    fastdds.calm_timers()
    executor = rclpy.executors.SingleThreadedExecutor()
    executor.add_node(node)
    on_signals(lambda: outcome.append(0))
    # Python runs signal handlers on the main thread, so that one must not block in DDS.
    spinning = threading.Thread(target=executor.spin, daemon=True)
    spinning.start()
    _watch(name, outcome)

    def leave() -> None:
        executor.shutdown()
        # Until the executor lets go of them, the node's DDS entities cannot be destroyed.
        spinning.join()
        node.close()
        node.destroy_node()
        rclpy.try_shutdown()

    # rclpy holds Python's lock while DDS tears down, and only a timer in C can end a hang there.
    silent = os.open(os.devnull, os.O_WRONLY)
    faulthandler.dump_traceback_later(_LAST_SECONDS, exit=True, file=silent)
    leaving = threading.Thread(target=leave, daemon=True)
    leaving.start()
    leaving.join(_GRACE_SECONDS)
    _exit(outcome[0])


def _watch(name: str, outcome: list[int]) -> None:
    """Return once there is an ``outcome``. A node that DDS can no longer reach makes its own."""
    lost_before: set[str] = set()
    due = time.monotonic() + _PORT_CHECK_SECONDS
    while not outcome:
        time.sleep(0.1)
        if time.monotonic() < due:
            continue
        lost = fastdds.lost_ports()
        # Mostly Fast DDS mends a port itself, so one must be lost twice in a row.
        if lost & lost_before:
            print(f"[ERROR] [{name}]: {_DEAF}", file=sys.stderr)
            outcome.append(1)
        lost_before = lost
        due = time.monotonic() + _PORT_CHECK_SECONDS


def on_signals(action: Callable[[], object]) -> None:
    """Run ``action`` on SIGINT and SIGTERM."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: action())


def _start(rclpy: Any, create: Callable[[], Any]) -> Any:
    from sfr_ros.nodes.runtime.arguments import parameter_files

    # Read before rcl does, whose own message names neither the setting nor the fix.
    parameter_files(sys.argv)
    fastdds.enlarge_segment()
    try:
        rclpy.init(signal_handler_options=rclpy.signals.SignalHandlerOptions.NO)
    except RuntimeError as error:
        if "logging" in str(error):
            raise SfrError(_NO_LOG_FOLDER) from None
        raise SfrError(
            f"ROS cannot read the arguments ({error}). "
            "In a list, write every number with a decimal point, as in [0.0, 0.05, 0.0]."
        ) from None
    try:
        return create()
    finally:
        fastdds.claim_segments()


def _exit(status: int) -> NoReturn:
    sys.stdout.flush()
    sys.stderr.flush()
    # Threads may still be inside DDS, where the interpreter's teardown can hang.
    os._exit(status)
