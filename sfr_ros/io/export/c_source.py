"""What every generated C header is made of: native/controller.c, and tables."""

import re
import textwrap
from collections.abc import Iterable
from pathlib import Path

import numpy as np

_SOURCE = Path(__file__).parents[2] / "native" / "controller.c"
_LOOPS = "/* The loops */"
_CONTROLLER = "/* The controller */"


def native_source(name: str, loops_only: bool) -> str:
    """Return the shared C, with every name under the prefix ``name``."""
    text = _SOURCE.read_text("ascii").partition(_LOOPS)[2]
    if loops_only:
        text = text.partition(_CONTROLLER)[0]
    return re.sub(
        r"\b(sfr|SFR)_", lambda prefix: f"{name if prefix[1] == 'sfr' else name.upper()}_", text
    ).strip()


def comment(lines: list[str]) -> str:
    """Return lines for the inside of a block comment."""
    return "\n".join(f" * {line}" for line in lines)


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
