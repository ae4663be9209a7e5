"""ROS 2 parameter files, read by rcl's rules but with messages that say what to write."""

import logging
import re
from typing import Any

import yaml

from sfr_ros.core.atomic import PathLike
from sfr_ros.core.errors import SfrError, suggestion
from sfr_ros.io.files import naming, read_bytes
from sfr_ros.io.rig.settings import NODE_SETTINGS, SETTINGS

Sections = dict[str, dict[str, Any]]
_GROUPS = {name.partition(".")[0] for name in SETTINGS if "." in name}
_LAYOUT = "Start the file with '/**:', and put 'ros__parameters:' under it."
_DEEPEST = 20
_LOG = logging.getLogger("sfr_ros")


def read_sections(path: PathLike) -> Sections:
    """Return {node pattern: {dotted name: value}}. Scalars stay text, for settings to parse."""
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


def check_names(names: list[str], where: object) -> None:
    """Refuse a misspelt name. Warn of one that may belong to another node in a shared file."""
    for name in names:
        if name in SETTINGS or name == "use_sim_time" or name.startswith("qos_overrides."):
            continue
        leaf = name.rpartition(".")[2]
        moved = [k for k in SETTINGS if leaf in (k, *k.split("."))]
        hint = f" Did you mean '{moved[0]}'?" if moved else suggestion(name, SETTINGS)
        if hint or name.partition(".")[0] in _GROUPS:
            raise SfrError(f"{where}: '{name}' is not a setting.{hint or ' Remove it.'}")
        _LOG.warning("%s: ignoring '%s', not an sfr_ros setting.", where, name)


def check_sections(sections: Sections, path: PathLike, node: str = "") -> None:
    """Speak up about settings that rcl would drop without a word.

    ``node`` is the fully qualified name of the node that reads the file, if one does.
    """
    heard = [pattern for pattern in sections if node and matches(pattern, node)]
    ours = [p for p in sections if p in heard or addressee(p) in ("*", *NODE_SETTINGS)]
    for pattern, values in sections.items():
        name, known = addressee(pattern), sorted(values.keys() & SETTINGS.keys())
        if pattern in ours:
            check_names(list(values), path)
            for key in set(known) - set(NODE_SETTINGS.get(name, SETTINGS)):
                _LOG.warning("%s: '%s' does not take '%s'. Move it under '/**'.", path, name, key)
        elif known:
            hint = suggestion(name, NODE_SETTINGS)
            message = (
                f"{path}: the top key '{pattern}' matches no node. Write '/**', or one of "
                f"{', '.join(NODE_SETTINGS)}.{hint}"
            )
            # In a file shared with other packages, it may be another node's own setting.
            if hint or not ours:
                raise SfrError(message)
            _LOG.warning("%s", message)
    meant = [pattern for pattern in sections if node and addressee(pattern) == addressee(node)]
    if meant and not set(meant) & set(heard):
        raise SfrError(
            f"{path}: the top key '{meant[0]}' matches no node, because this one is '{node}'. "
            f"Write '/**/{addressee(node)}'."
        )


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
        return yaml.compose(content, yaml.SafeLoader)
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
            values[name] = value.value


def _sequence(name: str, node: yaml.SequenceNode) -> list[str]:
    if not node.value:
        raise SfrError(f"{_line(node)}: ROS cannot take the empty list in '{name}'. Remove it.")
    if not all(isinstance(item, yaml.ScalarNode) for item in node.value):
        raise SfrError(
            f"{_line(node)}: ROS rejects the nested list in '{name}'. Write one flat list, or "
            'quote it: "[[0, 0, 0], [0.03, 0, 0]]".'
        )
    items = [item.value for item in node.value]
    whole = [not item.style and bool(re.fullmatch(r"[-+]?\d+", item.value)) for item in node.value]
    if any(whole) and not all(whole):
        fixed = [item + ".0" * flag for item, flag in zip(items, whole, strict=True)]
        raise SfrError(
            f"{_line(node)}: ROS rejects a list that mixes whole and decimal numbers. Write "
            f"{name.rpartition('.')[2]}: [{', '.join(fixed[:12])}{', ...' * (len(fixed) > 12)}]"
        )
    return items
