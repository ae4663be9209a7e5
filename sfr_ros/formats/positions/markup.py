"""Positions in the XML of Acoular and of HARK."""

from xml.parsers import expat

import numpy as np

from sfr_ros.formats.files import naming
from sfr_ros.formats.positions.units import stated_unit, unit_named
from sfr_ros.formats.tables.cells import numbers
from sfr_ros.util.errors import SfrError


def parse_xml(text: str) -> np.ndarray:
    """Return the <pos> or <position> elements in metres."""
    rows: list[list[float]] = []
    ids: list[str] = []
    comments: list[str] = []
    units: set[float] = set()

    def element(tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2].lower()
        values = {"z": "0", **{key.lower(): value for key, value in attributes.items()}}
        with naming(f"Line {parser.CurrentLineNumber}"):
            units.update(unit_named(values[key]) for key in ("unit", "units") if key in values)
            if name == "positions" and rows:
                raise SfrError("This is a second set of <positions>. Keep one a file.")
            if name == "positions" and values.get("coordinate", "cartesian") != "cartesian":
                raise SfrError("These <positions> are not cartesian. Save them as cartesian.")
            if name in ("pos", "position"):
                if not {"x", "y"} <= set(values):
                    raise SfrError(f"A <{name}> needs x and y.")
                rows.append(numbers([values[axis] for axis in "xyz"]))
                ids.extend([values.get("id", "")] * (name == "position"))

    def entity(*_: object) -> None:
        raise SfrError("XML entities are not expanded. Remove the DOCTYPE and write the numbers.")

    # The text is decoded already, whatever its declaration says.
    parser = expat.ParserCreate("utf-8")
    parser.StartElementHandler, parser.EntityDeclHandler = element, entity
    parser.CommentHandler = lambda comment: comments.extend(comment.splitlines())
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise SfrError(f"The XML is malformed: {error}.") from None
    if not rows:
        raise SfrError("The XML has no <pos> or <position> elements, as Acoular and HARK use.")
    if all(map(str.isdecimal, ids)) and ids != sorted(ids, key=int):
        raise SfrError("The positions are not in the order of their ids. Sort them.")
    if len(units) > 1:
        raise SfrError("It names several units. Use one.")
    return np.array(rows) * (units.pop() if units else stated_unit(comments))
