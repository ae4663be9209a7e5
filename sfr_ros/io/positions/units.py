"""Units of length, and the comments that state one."""

import re
from collections.abc import Iterable

from sfr_ros.core.errors import SfrError, excerpt

UNITS = {
    name: size
    for size, names in (
        (1.0, "m metre metres meter meters"),
        (1e-1, "dm"),
        (1e-2, "cm centimetre centimetres centimeter centimeters"),
        (1e-3, "mm millimetre millimetres millimeter millimeters"),
        (1e-6, "um μm micron microns"),
        (0.0254, "in inch inches"),
        (0.3048, "ft foot feet"),
    )
    for name in names.split()
}
#: A statement of units is about one of these, and holds no other words but the links.
_SUBJECT = re.compile(
    r"units?|positions?|coord(inate)?s?|locations?|geometry|values|[xyz]|xyz"
    r"|einheit(en)?|unit[éà]s?|unidade?s?|unidades|eenheid|enhet|jednostka|単位|单位"
)
_LINK = re.compile(
    r"in|is|are|of|the|all|and|given|expressed|length|mic(rophone)?s?|array|targets?"
)
#: With one of these, a sentence may be about another version of the numbers.
_QUALIFIER = re.compile(r"not|no|never|w(as|ere)|old|original(ly)?|converted|from|cables?")
_FIX = "Write '# units: mm', or name the unit in a header, as in x_mm."


def words(text: str) -> list[str]:
    """Return the runs of letters in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(milli|centi)[- ]", r"\1", text.lower()))


def unit_named(name: object) -> float:
    """Return the metres in a unit that a file gives by name."""
    if (size := UNITS.get("".join(words(str(name))))) is None:
        raise SfrError(f"The unit {excerpt(name)} is unknown. Use m, cm, mm, in or ft.")
    return size


def stated_unit(comments: Iterable[str]) -> float:
    """Return the metres in the unit that ``comments`` plainly state, or 1 if they state none."""
    clauses = [c for comment in comments for c in re.split(r"[.;!](?:\s|$)", comment)]
    readings = [(clause, *reading) for clause in clauses if (reading := _read(clause))]
    stated = {size for _, size, plain in readings if plain and size}
    if len(stated) > 1:
        raise SfrError(f"It names several units. {_FIX}")
    for clause, size, _ in readings:
        if not stated and size != 1:
            raise SfrError(f"{excerpt(clause.strip())} may or may not give the unit. {_FIX}")
    return stated.pop() if stated else 1.0


def _read(clause: str) -> tuple[float | None, bool] | None:
    """Return the unit that a clause may give, and whether it says so plainly."""
    # "100 mm" and "1/4-inch" are measurements of something, not the unit of the table.
    text = re.sub(rf"\d[- ]?({'|'.join(UNITS.keys() - {'in'})})\b", " 0 ", clause.lower())
    text = re.sub(r"[(\[]in[)\]]|(?<=_)in\b|(?<=[:=]) *in\W*$", " inch ", text)
    said = words(text)
    places = [i for i, word in enumerate(said) if word in UNITS and word != "in"]
    if not places:
        unknown = re.search(r"\bunits?\s*[:=]\s*(?!si\b)[^\W\d]+\W*$", text)
        return (None, False) if unknown else None
    size, rest = UNITS[said[places[-1]]], [w for i, w in enumerate(said) if i not in places]
    # The words from the subject on: "UMA-16 positions in mm" is as plain as "in mm".
    subjects = [i for i, word in enumerate(said) if _SUBJECT.fullmatch(word)]
    tail = said[min(subjects[0], places[0]) if subjects else 0 :]
    if len({UNITS[said[i]] for i in places}) > 1:
        return None, False
    if all(w in UNITS or _SUBJECT.fullmatch(w) or _LINK.fullmatch(w) for w in tail):
        return size, not any(map(_QUALIFIER.fullmatch, rest))
    unit = said[places[-1]]
    hinted = subjects or re.search(rf"(\b(in|en|em)\s+|[(\[]|[:=]\s*){unit}\b", text)
    return (size, False) if hinted else None
