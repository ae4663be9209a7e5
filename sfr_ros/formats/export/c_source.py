"""What every generated C header is made of: the package's own C, and tables."""

import re
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

_LOOPS = Path(__file__).with_name("loops.c")


class Part(NamedTuple):
    """What an option adds to a controller's header: text, multiplications, and floats of state."""

    definitions: str
    members: str
    functions: str
    products: int
    floats: int


def loops_source(name: str) -> str:
    """Return the inner loops, with every name under the prefix ``name``."""
    return renamed_source(_LOOPS, name, "/* The loops */")


def renamed_source(file: Path, name: str, after: str) -> str:
    """Return the same for the part of a file that follows a line."""
    text = file.read_text("ascii").partition(after)[2]
    return re.sub(
        r"\b(sfr|SFR)_", lambda prefix: f"{name if prefix[1] == 'sfr' else name.upper()}_", text
    ).strip()


def comment(lines: list[str]) -> str:
    """Return lines for the inside of a block comment."""
    return "\n".join(f" * {line}" for line in lines)


def initialiser(fields: Mapping[str, object]) -> str:
    """Return a structure's values. C++14 cannot name them, so they must be in its order."""
    lines = (f"/* {field} */ {value}," for field, value in fields.items())
    return "{\n" + textwrap.indent("\n".join(lines), "    ") + "\n}"


def literal(value: float) -> str:
    """Return a float's literal."""
    # A subnormal is slow on many processors, and some compilers warn of it.
    return f"{value if abs(value) > 1e-30 else 0:.8e}f"


def floats(name: str, values: np.ndarray) -> str:
    """Return a table of floats."""
    return table("float", name, map(literal, values.ravel().tolist()))


def table(kind: str, name: str, values: Iterable[str]) -> str:
    """Return a constant array's definition."""
    indent = "    "
    lines = textwrap.fill(
        ", ".join(values),
        100,
        initial_indent=indent,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )
    return f"static const {kind} {name}[] = {{\n{lines}\n}};\n"
