"""Finding the filter that made a block of pressure, while the targets move."""

import numpy as np

from sfr_ros.estimator.filter import Filter
from sfr_ros.util.block import Block

#: A block may be from one of this many recent filters.
_KEPT = 8
#: It may also be from one yet to come. A filter whose targets are this many metres off will do.
_NEAR_METRES = 0.05
#: A cloud holds positions as float32, so nearer ones are the same.
_SAME_METRES = 1e-6


class RecentFilters:
    """One thread may add filters while another looks them up."""

    def __init__(self) -> None:
        self._newest_first: tuple[Filter, ...] = ()

    @property
    def newest(self) -> Filter | None:
        """The filter that came last."""
        return next(iter(self._newest_first), None)

    def add(self, fir: Filter) -> None:
        """Take a new filter, and forget the oldest."""
        self._newest_first = (fir, *self._newest_first)[:_KEPT]

    def keep_only(self, fir: Filter) -> None:
        """Take a filter, and forget all others."""
        self._newest_first = (fir,)

    def source_of(self, pressure: Block) -> Filter | None:
        """Return the newest filter among those whose targets are nearest the block's."""
        best = None
        least = _NEAR_METRES
        for fir in self._newest_first:
            if pressure.positions is None or fir.targets.shape != pressure.positions.shape:
                continue
            distance = np.abs(fir.targets - pressure.positions).max()
            if distance < _SAME_METRES:
                return fir
            if distance < least:
                best = fir
                least = distance
        return best
