"""A table of where the targets are over time, as ``simulation.head`` names one."""

from typing import NamedTuple

import numpy as np

from sfr_ros.core.atomic import PathLike
from sfr_ros.core.errors import SfrError, excerpt
from sfr_ros.io.files import decode, naming, read_bytes
from sfr_ros.io.positions.tables import number

#: A target of the table lies within this many metres of the rig's.
_FURTHEST_METRES = 0.5


class HeadMovement(NamedTuple):
    """The (N, P, 3) targets at (N,) seconds from 0. It then runs backward, and so on for ever."""

    seconds: np.ndarray
    targets: np.ndarray

    def at(self, seconds: np.ndarray | float) -> np.ndarray:
        """Return the (..., P, 3) targets at these times. Before 0 they are at rest."""
        end = self.seconds[-1]
        within = end - np.abs(np.maximum(seconds, 0) % (2 * end) - end)
        after = np.clip(np.searchsorted(self.seconds, within), 1, len(self.seconds) - 1)
        start, stop = self.seconds[after - 1], self.seconds[after]
        share = ((within - start) / (stop - start))[..., None, None]
        return (1 - share) * self.targets[after - 1] + share * self.targets[after]


def read_head_movement(path: PathLike, home: np.ndarray) -> HeadMovement:
    """Read the movement of targets that the rig has at ``home``."""
    content = read_bytes(path)
    with naming(path):
        table = _rows(decode(content), 1 + home.size)
        if len(table) < 2 or not (np.diff(table[:, 0]) > 0).all():
            raise SfrError("It needs two rows or more, with a time that rises from row to row.")
        targets = table[:, 1:].reshape(-1, *home.shape)
        furthest = np.linalg.norm(targets - home, axis=2).max()
        if furthest > _FURTHEST_METRES:
            raise SfrError(
                f"It takes a target {furthest:.3g} m from geometry.targets. Give metres, in the "
                "microphones' frame."
            )
    return HeadMovement(table[:, 0] - table[0, 0], targets)


def _rows(text: str, columns: int) -> np.ndarray:
    rows: list[list[float | None]] = []
    for line_number, line in enumerate(text.splitlines(), 1):
        cells = [number(cell) for cell in line.partition("#")[0].replace(",", " ").split()]
        is_header = not rows and all(cell is None for cell in cells)
        if not cells or is_header:
            continue
        if len(cells) != columns or not np.isfinite(np.array(cells, float)).all():
            raise SfrError(
                f"Line {line_number} must hold {columns} numbers: the time in seconds, and then x, "
                f"y and z of each target. It is {excerpt(line)}."
            )
        rows.append(cells)
    return np.array(rows, float)
