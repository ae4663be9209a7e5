"""Positions in JSON, YAML and MAT files."""

import json
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import yaml

from sfr_ros.formats.files import load_mat
from sfr_ros.formats.positions.columns import Columns, is_header, role
from sfr_ros.formats.positions.units import stated_unit, unit_named, unit_of_key
from sfr_ros.formats.tables.cells import number, numbers
from sfr_ros.util.errors import SfrError, excerpt

Unit = Callable[[], float]
_SEVERAL = "It holds several sets of points: {}. Keep one a file."
_FORMS = "Write a list of [x, y, z], or of objects with x, y and z."


def from_array(array: np.ndarray) -> np.ndarray:
    """Take rows of x y [z], or the transpose where only that can be meant."""
    if array.dtype.kind == "c":
        raise SfrError("The array is complex. Save real coordinates.")
    if array.ndim == 2 and array.shape[1] not in (2, 3) and array.shape[0] in (2, 3):
        array = array.T
    return np.pad(array, ((0, 0), (0, 1))) if array.shape[1:] == (2,) else array


def parse_document(text: str) -> np.ndarray:
    """Return the one set of points in JSON or YAML."""
    try:
        try:
            document = json.loads(text, object_pairs_hook=_unique)
        except ValueError:
            document = _plain(yaml.compose(text, yaml.BaseLoader), set())
        comments = re.findall(r"(?:^|\s)#(.*)", text)
        return _only(_point_sets(document, "the file", partial(stated_unit, comments)))
    except (yaml.YAMLError, RecursionError) as error:
        raise SfrError(f"It is not valid JSON or YAML ({' '.join(str(error).split())}).") from None


def parse_mat(content: bytes) -> np.ndarray:
    """Return the one set of points in a MATLAB file."""
    return _only(_point_sets(load_mat(content), "the file", lambda: 1.0))


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise SfrError("A key appears twice in one object. Keep one.")
    return dict(pairs)


def _plain(node: Any, seen: set[int]) -> Any:
    """Return a YAML node as lists, dictionaries and text."""
    if node is None or isinstance(node, yaml.ScalarNode):
        return node and node.value
    if id(node) in seen:
        raise SfrError("YAML aliases are not expanded. Write the numbers out.")
    seen.add(id(node))
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, seen) for item in node.value]
    return _unique([(str(key.value), _plain(value, seen)) for key, value in node.value])


def _only(found: dict[str, np.ndarray]) -> np.ndarray:
    if not found:
        raise SfrError(f"It holds no points. {_FORMS}")
    if len(found) > 1:
        raise SfrError(_SEVERAL.format(excerpt(list(found))))
    return next(iter(found.values()))


def _point_sets(value: Any, name: str, unit: Unit) -> dict[str, np.ndarray]:
    """Return everything within ``value`` that could be the points, by its name."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, (dict, list)) and (suffix := unit_of_key(name)):
        unit = partial(unit_named, suffix)
    if isinstance(value, dict):
        return _in_mapping(value, name, unit)
    if not isinstance(value, list) or not value:
        return {}
    if all(isinstance(item, dict) for item in value):
        return _in_records(value, name, unit)
    if all(isinstance(item, list) for item in value):
        widths = {len(row) for row in value}
        if widths in ({2}, {3}) or (len(widths) == 1 and len(value) == 3):
            return {name: from_array(np.array([numbers(row) for row in value])) * unit()}
        raise SfrError(f"The rows of {excerpt(name)} are not all x, y and z. {_FORMS}")
    counting = re.search(r"chan|map|\bids?\b|index|gain|weight", name.lower())
    if len(value) % 3 or counting or all(number(str(item)) is None for item in value):
        return {}
    return {name: np.reshape(numbers(value), (-1, 3)) * unit()}


def _in_mapping(mapping: dict[str, Any], name: str, unit: Unit) -> dict[str, np.ndarray]:
    mapping = dict(mapping)
    for key in list(mapping):
        if key.lower() in ("unit", "units"):
            unit = partial(unit_named, mapping.pop(key))
        elif key.lower() in ("scale", "offset"):
            raise SfrError(f"'{key}' is not applied. Work it into the numbers, and remove it.")
        elif re.match("spherical|polar|cylindrical", f"{key}".lower()) or (
            "coord" in key.lower() and mapping[key] in ("spherical", "polar", "cylindrical")
        ):
            raise SfrError("Name each angle and its unit in the keys, as in azimuth_deg.")
    if is_header(names := list(mapping)):
        columns = Columns(names)
        # One point, or whole columns. pandas writes a column as an object, by index.
        cells = [mapping[names[column]] for column in columns.used]
        lists = [
            list(c.values()) if isinstance(c, dict) else np.ravel(np.array(c, object))
            for c in cells
        ]
        if len(set(map(len, lists))) > 1:
            raise SfrError("Its coordinates differ in number. Give one of each a point.")
        return {name: columns.positions(np.array([numbers(each) for each in lists]).T, unit)}
    if any(role(key) in ("x", "y") for key in mapping) and len(mapping) <= 3:
        raise SfrError(f"{excerpt(mapping)} lacks x or y.")
    found = _under_keys(mapping, unit)
    stems = {re.sub(r"\d+", "0", key) for key in found}
    if len(found) > 1 and len(stems) == 1 and all(len(each) == 1 for each in found.values()):
        # One point a key, such as mic1 and mic2.
        counts = [[int(n) for n in re.findall(r"\d{1,9}", key)] for key in found]
        if counts != sorted(counts):
            raise SfrError("Its points are not in the order of their numbers. Sort them.")
        return {name: np.vstack(list(found.values()))}
    return found


def _under_keys(mapping: dict[str, Any], unit: Unit) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    broken: dict[str, SfrError] = {}
    for key, value in mapping.items():
        try:
            within = _point_sets(value, key, unit)
            found |= {name if name == key else f"{key}.{name}": within[name] for name in within}
        except SfrError as error:
            broken[key] = error
    for key, first_error in broken.items():
        if any(len(points) > 1 for points in found.values()):
            # To mend it would only lead to this.
            raise SfrError(_SEVERAL.format(excerpt([*found, key])))
        raise first_error
    return found


def _in_records(records: list[dict[str, Any]], name: str, unit: Unit) -> dict[str, np.ndarray]:
    found = [_in_mapping(record, name, unit) for record in records]
    if not any(found):
        return {}
    points = [_only(each) for each in found]
    if len(points) > 1 and any(len(each) != 1 for each in points):
        raise SfrError(f"{excerpt(name)} holds several sets of points. Keep one a file.")
    return {name: np.vstack(points)}
