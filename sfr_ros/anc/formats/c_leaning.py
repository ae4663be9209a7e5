"""The lean watch's part of a controller's header."""

from sfr_ros.anc.formats.c_fir import NO_FIR, fir_values
from sfr_ros.anc.runtime.controller_filters import MOST_PLACES, LeanWatch
from sfr_ros.formats.export.c_source import floats, initialiser


def lean_tables(watch: LeanWatch | None, name: str) -> str:
    """Return the definitions of its tables, whose names start with ``name``."""
    if watch is None:
        return ""
    tables = {part: fir.rows for part, fir in watch.running_filters().items()}
    tables["allowed"] = watch.allowed
    return "".join(floats(f"{name}_{part}", values) for part, values in tables.items())


def lean_values(watch: LeanWatch | None, name: str) -> str:
    """Return the values of ``sfr_lean_watch``, for the tables of that name."""
    if watch is None:
        return f"{{0, {{0}}, {NO_FIR}, {NO_FIR}, 0}}"
    which = ", ".join(map(str, range(min(watch.places, MOST_PLACES))))
    fields: dict[str, object] = {"places": watch.places, "which": f"{{{which}}}"}
    for part, fir in watch.running_filters().items():
        fields[part] = fir_values(fir, f"{name}_{part}")
    return initialiser(fields | {"allowed": f"{name}_allowed"})


def lean_products(watch: LeanWatch | None) -> int:
    """Return its multiplications for a sample, which are those of one place."""
    if watch is None:
        return 0
    return sum(fir.rows.size for fir in watch.running_filters().values()) // watch.places
