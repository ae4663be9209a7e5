"""What a column's name says: its words, and its unit."""

import re

from sfr_ros.util.errors import SfrError, excerpt


def _sizes(*units: tuple[float, str]) -> dict[str, float]:
    return {name: size for size, names in units for name in names.split()}


METRES = _sizes(
    (1.0, "m metre metres meter meters"),
    (1e-1, "dm"),
    (1e-2, "cm centimetre centimetres centimeter centimeters"),
    (1e-3, "mm millimetre millimetres millimeter millimeters"),
    (1e-6, "um μm micron microns"),
    (0.0254, "in inch inches"),
    (0.3048, "ft feet"),
)
RADIANS = _sizes((0.017453292519943295, "deg degree degrees"), (1.0, "rad radian radians"))
SECONDS = _sizes(
    (1.0, "s sec secs second seconds"),
    (1e-3, "ms msec millis millisecond milliseconds"),
    (1e-6, "us μs usec microsecond microseconds"),
    (1e-9, "ns nsec nanosecond nanoseconds"),
)
PASCALS = _sizes(
    (1.0, "pa pascal pascals"),
    (1e-3, "mpa millipascal millipascals"),
    (1e-6, "upa μpa micropascal micropascals"),
    (1e2, "hpa mbar"),
    (1e3, "kpa"),
    (6894.757, "psi"),
)
#: These convert nothing, but can stand in a row of units.
_OTHER_UNITS = ("v", "mv", "volt", "volts", "g", "db", "hz")
_TIMES = ("t", "time", "timestamp", "stamp", "zeit", "temps", "x value")
_TIME_FILLERS = ("in", "elapsed", "relative")


def words(text: str) -> list[str]:
    """Return the runs of letters in lower case.

    Only ° and μ lie outside ASCII among the units, so a byte that is not UTF-8 is one of those.
    """
    text = re.sub(r"(milli|centi)[- ]", r"\1", text.lower())
    text = re.sub(r"(?<![^\W_])\ufffd(?=(m|s|pa)\b)", "μ", text)
    text = re.sub(r"°|(?<![^\W_])\ufffd(?!\w)", " deg ", text)
    return re.findall(r"[^\W\d_]+", text)


def is_row_of_units(cells: list[str]) -> bool:
    """Whether the cells are units, but for one at most."""
    known = {*METRES, *RADIANS, *SECONDS, *PASCALS, *_OTHER_UNITS}
    said = ["".join(words(cell)) for cell in cells]
    least = max(sum(map(bool, said)) - 1, min(len(cells), 2), 1)
    return sum(word in known for word in said) >= least


def is_time(name: str) -> bool:
    """Whether a name says no more than "time" and its unit. "Time (Mic 1)" is a channel."""
    said = [word for word in words(name) if word not in _TIME_FILLERS]
    rest = " ".join(word for word in said if word not in SECONDS)
    return not re.search(r"\d", name) and (rest in _TIMES or (not rest and len("".join(said)) > 1))


def seconds_in(name: str) -> float:
    """Return the seconds in the unit of a column of times, which is 1 unless it names another."""
    known = [SECONDS[word] for word in words(name) if word in SECONDS]
    if not known and re.search(r"[\[(/]", name):
        raise SfrError(f"The unit in {excerpt(name)} is unknown. Use s, ms, us or ns.")
    return known[-1] if known else 1.0


def pascals_in(name: str) -> float | None:
    """Return the pascals in a channel's unit, if its name ends in one of pressure."""
    *before, last = "", *words(name)
    if last == "db" and re.search(r"[\[(]\s*db\s*[\])]", name, re.IGNORECASE):
        raise SfrError(f"{excerpt(name)} is a level. Export the samples themselves.")
    # "PA" alone may be a channel's name.
    is_unit = len(before) > 1 or re.search(r"[\[(\d]", name)
    if last not in PASCALS or not is_unit or re.search(r"(\d|PA)\W*$", name):
        return None
    return 1e6 if "MPa" in name else PASCALS[last]
