"""A progress bar for long work."""

from collections.abc import Callable
from typing import Any

from sfr_ros.util.optional import require


def progress(total: float, description: str, unit: str = "s") -> Any:
    """Return a bar on standard error that appears only once the work has taken two seconds."""
    tqdm = require("tqdm", "A progress bar", "apt install python3-tqdm").tqdm
    shape = "{desc}: {percentage:3.0f}%|{bar}| {n:.0f}/{total:.0f} {unit} [{elapsed}<{remaining}]"
    return tqdm(
        total=max(total, 1), desc=description, unit=unit, delay=2, mininterval=0.5, bar_format=shape
    )


def moving_on(bar: Any, amount: float) -> Callable[[float], None]:
    """Return a function that takes the share done of some work, which is this much of the bar."""
    start = bar.n
    return lambda share: bar.update(min(start + share * amount, bar.total) - bar.n)
