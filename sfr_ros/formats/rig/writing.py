"""Writing a rig file again, with some settings changed and all the others kept."""

import json
import os
import textwrap
from collections.abc import Mapping
from typing import Any

import yaml

from sfr_ros.formats.rig.parameter_file import Sections, read_sections
from sfr_ros.formats.rig.rig import names_file
from sfr_ros.formats.rig.settings import SETTINGS
from sfr_ros.util.atomic import PathLike, replacing
from sfr_ros.util.settings import POSITIONS

_EVERY_NODE = "/**"
_INDENT = "  "
_WIDTH = 100


def rewrite_rig(source: PathLike, path: PathLike, changes: Mapping[str, Any], title: str) -> None:
    """Write the rig ``source`` as ``path``. A change to None removes that setting."""
    sections = read_sections(source)
    folders = (os.path.dirname(os.path.abspath(each)) for each in (source, path))
    _rebase(sections, *folders)
    for name, value in changes.items():
        holders = [values for values in sections.values() if name in values]
        if value is None:
            for values in holders:
                del values[name]
            continue
        for values in holders or [sections.setdefault(_EVERY_NODE, {})]:
            values[name] = value
    lines = [f"# {line}" for line in textwrap.wrap(title, _WIDTH - 2)]
    for pattern, values in sections.items():
        if values:
            lines += [f"{json.dumps(pattern)}:", f"{_INDENT}ros__parameters:", *_lines(values, "")]
    with replacing(path) as scratch:
        scratch.write_text("\n".join(lines) + "\n", "utf-8")


def _rebase(sections: Sections, old_folder: str, new_folder: str) -> None:
    """Keep each relative path pointing at its file."""
    for values in sections.values():
        for name in values.keys() & SETTINGS.keys():
            value = values[name]
            is_file = isinstance(value, str) and names_file(SETTINGS[name], value)
            if is_file and not os.path.isabs(os.path.expanduser(value)):
                values[name] = os.path.relpath(os.path.join(old_folder, value), new_folder)


def _lines(values: dict[str, Any], prefix: str) -> list[str]:
    """Return the settings whose names start with ``prefix``, nested by their dots."""
    indent = _INDENT * (2 + prefix.count("."))
    rests = (name.removeprefix(prefix) for name in values if name.startswith(prefix))
    lines = []
    for key, dot in dict.fromkeys(rest.partition(".")[:2] for rest in rests):
        name = prefix + key
        if dot:
            lines += [f"{indent}{_key(key)}:", *_lines(values, f"{name}.")]
        else:
            is_points = name in SETTINGS and SETTINGS[name].kind is POSITIONS
            start = f"{indent}{_key(key)}: "
            lines.append(start + _text(values[name], len(start) + 1 if is_points else 0))
    return lines


def _key(name: str) -> str:
    """Another node's key may hold anything, and stays text."""
    is_plain = name.isidentifier() and yaml.safe_load(name) == name
    return name if is_plain else _text(name, 0)


def _text(value: Any, column: int) -> str:
    """Text is always quoted, so that ROS reads none as a number. Points get a line each."""
    if not isinstance(value, list):
        return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
    items = [_text(item, 0) for item in value]
    if not column:
        return f"[{', '.join(items)}]"
    points = (", ".join(items[start : start + 3]) for start in range(0, len(items), 3))
    return "[" + (",\n" + " " * column).join(points) + "]"
