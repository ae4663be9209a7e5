"""Text such as ``circle(8, radius=0.1)``. It is parsed, never evaluated."""

import ast
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError, excerpt, suggestion
from sfr_ros.util.settings import INTEGER, NUMBER, NUMBERS, Setting

T = TypeVar("T")
Point = tuple[float, float, float]
_ARGUMENTS: dict[Any, dict[str, Any]] = {
    int: {"kind": INTEGER, "bounds": (1, limits.TARGETS)},
    float: {"kind": NUMBER, "bounds": (1e-6, 1e6), "unit": "m"},
    Point: {"kind": NUMBERS, "length": 3, "unit": "m"},
}


def parse_call(text: str, functions: Mapping[str, Callable[..., T]], what: str) -> T:
    """Call the function that ``text`` names, with arguments checked by their annotations."""
    name = text.partition("(")[0].strip().lower().replace("disk", "disc")
    if name not in functions:
        known = ", ".join(functions)
        raise SfrError(
            f"{excerpt(name)} is not a {what}. Use {known}.{suggestion(name, functions)}"
        )
    signature = inspect.signature(functions[name])
    try:
        call = ast.parse(" ".join(text.split())[:500], mode="eval").body
        call = ast.Call(call, [], []) if isinstance(call, ast.Name) else call
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise ValueError
        keywords = {str(k.arg).replace("centre", "center"): k.value for k in call.keywords}
        bound = signature.bind(*call.args, **keywords).arguments
        values = {key: ast.literal_eval(node) for key, node in bound.items()}
    except (SyntaxError, TypeError, ValueError, MemoryError, RecursionError):
        usage = f"{name}({', '.join(signature.parameters)})".replace(", center", "[, center]")
        raise SfrError(f"Cannot read {excerpt(text)}. Write {usage} with plain numbers.") from None
    for key, value in values.items():
        values[key] = Setting(key, **_ARGUMENTS[signature.parameters[key].annotation]).parse(value)
    return functions[name](**values)
