"""The nodes' entry points. Each imports its node late, once signals and BLAS are set up."""

import importlib
import os
import signal
import sys
from typing import NoReturn


def _run(name: str, node_class: str) -> NoReturn:
    # Even the runtime takes long enough to import for Ctrl-C to land in it.
    signal.signal(signal.SIGINT, lambda *_: os._exit(0))
    from sfr_ros.nodes.runtime.process import run_node

    def create() -> object:
        module = importlib.import_module(f"sfr_ros.nodes.{name}.{name}_node")
        return getattr(module, node_class)()

    run_node(name, create)


def mic_array() -> NoReturn:
    """Run the driver."""
    _run("mic_array", "MicArrayNode")


def reconstruction() -> NoReturn:
    """Run the node that applies the filter."""
    _run("reconstruction", "ReconstructionNode")


def selection() -> NoReturn:
    """Run the node that designs the filter."""
    _run("selection", "SelectionNode")


def control() -> NoReturn:
    """Run the node that cancels noise."""
    _run("control", "ControlNode")


def command(name: str) -> list[str]:
    """Return a command line that runs a node with this interpreter."""
    return [sys.executable, "-c", f"from sfr_ros.nodes.main import {name}; {name}()"]
