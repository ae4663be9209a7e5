"""Measured room responses: the DTU set, MeshRIR, and a line of responses in a MAT file."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io

from sfr_ros.formats.files import read_bytes
from sfr_ros.util import limits
from sfr_ros.util.archive import parse_npy
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.errors import SfrError
from sfr_ros.util.optional import require

#: The paper's number of microphones.
MICROPHONES = 50


class Responses(NamedTuple):
    """Responses at candidate microphone positions, followed by those at a line of targets.

    Attributes:
        label: what figures call the data.
        candidates: (C, 3) in metres.
        targets: (P, 3) in metres.
        responses: (samples, C + P).
        sample_rate: in Hz.
        microphones: how many of the candidates each run draws.
    """

    label: str
    candidates: np.ndarray
    targets: np.ndarray
    responses: np.ndarray
    sample_rate: int
    microphones: int


def read_responses(path: PathLike, spacing: float = 0.03) -> Responses:
    """Read a file, or a folder that holds one. A line's points are ``spacing`` metres apart."""
    path = Path(path)
    if not path.exists():
        raise SfrError(f"There is no data at {path}. Check the path.")
    files = sorted([*path.glob("*.h5"), *path.glob("*.mat")]) if path.is_dir() else [path]
    try:
        if (path / "pos_mic.npy").exists():
            data = _meshrir(path)
        elif len(files) == 1 and files[0].suffix in (".h5", ".hdf5"):
            data = _dtu(files[0])
        elif len(files) == 1 and files[0].suffix == ".mat":
            data = _line(files[0], spacing)
        else:
            raise SfrError(
                f"{path} is not one DTU .h5 file, MeshRIR folder or .mat line. Name one."
            )
        if data.responses.shape[1] != len(data.candidates) + len(data.targets):
            raise ValueError("positions and responses differ in number")
        if data.microphones < 2 or len(data.targets) < 2 or not data.sample_rate >= 2000:
            raise ValueError("too few positions, or too low a rate")
        if not np.isfinite(data.responses).all() or not data.responses.any():
            raise ValueError("the responses are silent or not finite")
    except SfrError:
        raise
    except (
        OSError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
        scipy.io.matlab.MatReadError,
    ) as error:
        page = "docs/background/paper.md"
        raise SfrError(f"{path} does not have the layout in {page} ({error}).") from None
    return data


def _dtu(path: Path) -> Responses:
    h5py = require("h5py", "The DTU data set", "apt install python3-h5py")
    positions, responses = [], []
    with h5py.File(path, "r") as file:
        for name in ("dataset_sph1", "dataset_lin1"):
            points, response = file[name]["position"][()], file[name]["impulse_response"][()]
            positions.append(points if points.shape[1] == 3 else points.T)
            responses.append(response if response.shape[1] == len(positions[-1]) else response.T)
    length = min(len(response) for response in responses)
    joined = np.hstack([response[:length] for response in responses])
    count = min(MICROPHONES, len(positions[0]))
    return Responses("measured: DTU", positions[0], positions[1], joined, 48_000, count)


def _meshrir(folder: Path) -> Responses:
    """Take the first source, the row along x through the middle, and the points around it."""
    points = parse_npy(read_bytes(folder / "pos_mic.npy"))
    offsets = points - points[np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1))]
    on_line = np.abs(offsets[:, 1:]).max(axis=1) < 1e-3
    near = np.linalg.norm(offsets, axis=1) <= 0.3 * np.ptp(points[:, 0]) + 1e-3
    candidates, targets = np.flatnonzero(near & ~on_line), np.flatnonzero(on_line)
    files = [folder / f"ir_{index}.npy" for index in (*candidates, *targets)]
    responses = [parse_npy(read_bytes(file, limits.ARCHIVE_BYTES))[0].copy() for file in files]
    rate = int(json.loads(read_bytes(folder / "data.json"))["samplerate"])
    count = min(MICROPHONES, len(candidates))
    joined = np.column_stack(responses)
    return Responses("measured: MeshRIR", points[candidates], points[targets], joined, rate, count)


def _line(path: Path, spacing: float) -> Responses:
    """Take every second point of the middle three fifths as a candidate, and draw half of them."""
    content = scipy.io.loadmat(path, simplify_cells=True)["out"]
    image = np.asarray(content["image"], float)
    index = np.arange(image.shape[1])
    points = np.outer(spacing * index, (1, 0, 0))
    candidates = index[len(index) // 5 : len(index) - len(index) // 5 : 2]
    targets = np.setdiff1d(index, candidates)
    responses = image[:, [*candidates, *targets]]
    rate, count = int(content["fs"]), min(MICROPHONES, len(candidates) // 2 + 1)
    label = f"measured: {path.stem}"
    return Responses(label, points[candidates], points[targets], responses, rate, count)
