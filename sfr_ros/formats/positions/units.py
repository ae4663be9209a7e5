"""Units of length, and the comments that state one."""

import re
from collections.abc import Iterable

from sfr_ros.formats.tables.names import METRES, words
from sfr_ros.util.errors import SfrError, excerpt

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


def unit_named(name: object) -> float:
    """Return the metres in a unit that a file gives by name."""
    if (size := METRES.get("".join(words(str(name))))) is None:
        raise SfrError(f"The unit {excerpt(name)} is unknown. Use m, cm, mm, in or ft.")
    return size


def unit_of_key(key: str) -> str | None:
    """Return the unit with which a key ends, as in ``positions_mm``, if it does."""
    *stem, last = "", *words(key)
    if last not in METRES or len(stem) < 2:
        return None
    # These are ordinary words too, as in mic_in.
    if last in ("in", "feet"):
        if any(word == "pos" or _SUBJECT.fullmatch(word) for word in stem):
            raise SfrError(f"{excerpt(key)} may or may not give the unit. End it in _inch or _ft.")
        return None
    return last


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
    text = re.sub(rf"\d[- ]?({'|'.join(METRES.keys() - {'in'})})\b", " 0 ", clause.lower())
    text = re.sub(r"[(\[]in[)\]]|(?<=_)in\b|(?<=[:=]) *in\W*$", " inch ", text)
    said = words(text)
    places = [i for i, word in enumerate(said) if word in METRES and word != "in"]
    if not places:
        unknown = re.search(r"\bunits?\s*[:=]\s*(?!si\b)[^\W\d]+\W*$", text)
        return (None, False) if unknown else None
    size, rest = METRES[said[places[-1]]], [w for i, w in enumerate(said) if i not in places]
    # The words from the subject on: "UMA-16 positions in mm" is as plain as "in mm".
    subjects = [i for i, word in enumerate(said) if _SUBJECT.fullmatch(word)]
    tail = said[min(subjects[0], places[0]) if subjects else 0 :]
    if len({METRES[said[i]] for i in places}) > 1:
        return None, False
    unit = said[places[-1]]
    is_introduced = re.search(rf"(\b(in|en|em)\s+|[(\[_]|[:=]\s*){unit}\b", " ".join(text.split()))
    is_said_of_table = is_introduced or not rest or {"unit", "units"} & set(rest)
    if is_said_of_table and all(w in METRES or _is_of_a_statement(w) for w in tail):
        return size, not any(map(_QUALIFIER.fullmatch, rest))
    return (size, False) if subjects or is_introduced else None


def _is_of_a_statement(word: str) -> bool:
    return bool(_SUBJECT.fullmatch(word) or _LINK.fullmatch(word))
