"""Setting up this process and its children. Imports nothing heavy."""

import ctypes
import os
import signal
import sys
from pathlib import Path

#: A child started in this folder imports this very copy of the package.
IMPORT_ROOT = Path(__file__).parents[2]
_PR_SET_PDEATHSIG = 1


def limit_blas_threads() -> None:
    """Keep BLAS to one thread, here if NumPy is not imported yet, and in children.

    Its idle threads spin, and the products here are too small to gain from them.
    """
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def die_with_parent() -> None:
    """Have Linux kill this process when its parent dies, even by SIGKILL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
