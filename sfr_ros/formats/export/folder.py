"""Writing an export into a folder that may hold an earlier one, and the user's own files."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sfr_ros.formats.audio import write_wav
from sfr_ros.formats.outputs import foreign_file, is_made_by, make_folder
from sfr_ros.util.atomic import replacing
from sfr_ros.util.errors import SfrError

MAKER = "sfr export"


def write_export(
    path: Path,
    name: str,
    text: str,
    responses: Mapping[str, np.ndarray],
    sample_rate: float,
    identity: str,
) -> None:
    """Write the text and the WAV files beside it, and remove what an earlier export left.

    Files in the other format stay if they hold the ``identity``, since they are of this rig.
    """
    folder = path.parent
    stale = set(_earlier(folder, name)) - {path.name, *responses}
    for other in stale & {f"{name}.conf", f"{name}_filter.h"}:
        if identity in (content := _text_of(folder / other)):
            stale -= {other, *content.split()}
    make_folder(folder)
    for file, taps in responses.items():
        write_wav(folder / file, [taps], round(sample_rate), taps.shape[1], 0, maker=MAKER)
    with replacing(path) as scratch:
        scratch.write_text(text, "ascii")
    for file in stale:
        try:
            (folder / file).unlink()
        except OSError as error:
            raise SfrError(f"Cannot remove {folder / file}: {error.strerror}. Do so.") from None


def _earlier(folder: Path, name: str) -> list[str]:
    """Return the files that have the names of an export. Refuse any that is not from one."""
    pattern = re.compile(rf"{name}(\.conf|_filter\.h|_(target|secondary)_\d+\.wav)")
    found = [file for file in folder.glob(f"{name}*") if pattern.fullmatch(file.name)]
    configuration = folder / f"{name}.conf"
    listed = _text_of(configuration).split() if is_made_by(MAKER, configuration) else []
    for file in found:
        if file.name not in listed and not is_made_by(MAKER, file):
            raise foreign_file(MAKER, file)
    return [file.name for file in found]


def _text_of(path: Path) -> str:
    return path.read_text("ascii", "replace")
