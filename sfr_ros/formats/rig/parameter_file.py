"""ROS 2 parameter files, read by rcl's rules but with messages that say what to write."""

import re
from typing import Any

import yaml

from sfr_ros.formats.files import naming, read_bytes
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.errors import SfrError, suggestion

Sections = dict[str, dict[str, Any]]
_LAYOUT = "Start the file with '/**:', and put 'ros__parameters:' under it."
_DEEPEST = 20
_TRUE = ("Y", "y", "yes", "Yes", "YES", "true", "True", "TRUE", "on", "On", "ON")
_FALSE = ("N", "n", "no", "No", "NO", "false", "False", "FALSE", "off", "Off", "OFF")


class _Loader(yaml.BaseLoader):
    """Leaves the type of a scalar with no tag open."""

    DEFAULT_SCALAR_TAG = "?"  # type: ignore[misc]


def read_sections(path: PathLike) -> Sections:
    """Return {node pattern: {dotted name: value}}. Order and types are those of rclpy."""
    content = read_bytes(path)
    with naming(path):
        root = _compose(content)
        sections: Sections = {}
        if isinstance(root, yaml.MappingNode):
            _collect(root, "", sections)
        if not sections:
            raise SfrError(f"It holds no parameters. {_LAYOUT}")
        return sections


def matches(pattern: str, node: str) -> bool:
    """Whether a top key applies to the node with this fully qualified name."""
    parts = {"**": r"(/\w+)*", "*": r"/\w+"}
    expression = "".join(parts.get(p, "/" + re.escape(p)) for p in pattern.strip("/").split("/"))
    return bool(re.fullmatch(expression, node))


def addressee(pattern: str) -> str:
    """Return the name of the node that a top key is for, or "*" for any."""
    return pattern.rstrip("/").rpartition("/")[2].replace("**", "*")


def _compose(content: bytes) -> yaml.Node | None:
    try:
        depth = 0
        for event in yaml.parse(content, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if isinstance(event, yaml.AliasEvent) or depth > _DEEPEST:
                raise SfrError(
                    f"{_line(event)}: ROS takes no aliases or deep nesting. Write it out."
                )
        return yaml.compose(content, _Loader)
    except yaml.reader.ReaderError:
        raise SfrError("ROS cannot read its encoding. Save it as UTF-8.") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise SfrError(
            f"Line {line} is not valid YAML ({error.problem}). Indent with spaces, put a space "
            "after each colon, and quote text that holds punctuation."
        ) from None


def _line(node: Any) -> str:
    return f"Line {node.start_mark.line + 1}"


def _collect(node: yaml.MappingNode, pattern: str, sections: Sections) -> None:
    for key, value in node.value:
        name = str(key.value)
        if name == "ros__parameters" and pattern and isinstance(value, yaml.MappingNode):
            _flatten(value, "", sections.setdefault(pattern, {}))
        elif suggestion(name, ["ros__parameters"]) and name != "ros__parameters":
            raise SfrError(f"{_line(key)}: write 'ros__parameters', with two underscores.")
        elif isinstance(value, yaml.MappingNode) and name != "ros__parameters":
            _collect(value, f"{pattern}/{name.lstrip('/')}" if pattern else name, sections)
        else:
            raise SfrError(f"{_line(key)}: '{name[:40]}' is out of place. {_LAYOUT}")


def _flatten(node: yaml.MappingNode, prefix: str, values: dict[str, Any]) -> None:
    for key, value in node.value:
        name = prefix + str(key.value)
        if isinstance(value, yaml.MappingNode):
            _flatten(value, name + ".", values)
        elif name in values:
            raise SfrError(f"{_line(key)}: '{name}' is set twice. Keep one.")
        elif isinstance(value, yaml.SequenceNode):
            values[name] = _sequence(name, value)
        elif value.value == "" and not value.style:
            raise SfrError(f"{_line(key)}: '{name}' has no value. Give one, or remove the line.")
        else:
            values[name] = _scalar(value)


def _scalar(node: yaml.ScalarNode) -> bool | int | float | str:
    """Type a scalar as rcl does, with C's strtoll and strtod: 010 is 8, 0x10 is 16, y is true."""
    text = node.value
    if node.style in ("'", '"') or node.tag.endswith(":str"):
        return text
    if text in _TRUE + _FALSE:
        return text in _TRUE
    for pattern, base in ((r"0[0-7]*", 8), (r"0x[0-9a-f]+", 16), (r"[1-9][0-9]{0,18}", 10)):
        if re.fullmatch(f"(?i)[-+]?{pattern}", text) and abs(int(text, base)) < 2**63:
            return int(text, base)
    if re.fullmatch(r"(?i)[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity|nan)", text):
        return float(text)
    if re.fullmatch(r"(?i)[-+]?0x([0-9a-f]+\.?[0-9a-f]*|\.[0-9a-f]+)(p[-+]?[0-9]{1,2})?", text):
        return float.fromhex(text)
    if re.fullmatch(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)", text):
        return float(text.replace(".", ""))
    return text


def _sequence(name: str, node: yaml.SequenceNode) -> list[Any]:
    if not node.value:
        raise SfrError(f"{_line(node)}: ROS cannot take the empty list in '{name}'. Remove it.")
    if not all(isinstance(item, yaml.ScalarNode) for item in node.value):
        raise SfrError(
            f"{_line(node)}: ROS rejects the nested list in '{name}'. Write one flat list, or "
            'quote it: "[[0, 0, 0], [0.03, 0, 0]]".'
        )
    items = [_scalar(item) for item in node.value]
    kinds = set(map(type, items))
    if kinds == {int, float}:
        fixed = ", ".join(str(float(item)) for item in items[:12]) + ", ..." * (len(items) > 12)
        raise SfrError(
            f"{_line(node)}: ROS rejects a list that mixes whole and decimal numbers. Write "
            f"{name.rpartition('.')[2]}: [{fixed}]"
        )
    if len(kinds) > 1:
        raise SfrError(f"{_line(node)}: ROS rejects the mixed types in '{name}'. Use one type.")
    return items
