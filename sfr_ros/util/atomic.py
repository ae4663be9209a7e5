"""Writing a file whole or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from sfr_ros.util.errors import SfrError

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path. What is written there becomes ``path`` if nothing goes wrong."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise SfrError(f"{path} exists and is not a file. Choose another name, or remove it.")
    folder = None
    try:
        folder = tempfile.mkdtemp(prefix=".sfr-partial-", dir=target.parent)
        scratch = Path(folder, target.name)
        yield scratch
        for file in scratch.iterdir() if scratch.is_dir() else [scratch]:
            with open(file, "r+b") as stream:
                os.fsync(stream.fileno())
        os.replace(scratch, target)
    except OSError as error:
        reason = error.strerror or error
        raise SfrError(f"Cannot write {path}: {reason}. Check its folder and the disk.") from None
    finally:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
