"""False warnings of ``sfr paths`` and ``sfr train``."""

from collections.abc import Iterator
from multiprocessing import Pool

from takes import warnings_of_a_healthy_rig
from timing import Row

#: Other seeds served to set the thresholds.
_SEEDS = range(100, 200)


def rows() -> Iterator[Row]:
    """Yield the rows."""
    with Pool(2) as pool:
        warned = sum(map(bool, pool.map(warnings_of_a_healthy_rig, _SEEDS)))
    work = "Healthy measurements and trainings, surveyed 1 cm off, that get a warning"
    yield Row(work, f"{warned} of {len(_SEEDS)}", "none", not warned)
