"""Nested objects, from JSON or XML: which of them are the sites, and their fields as columns."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

from quadpeer.sites.cells.headings import names_a_point, names_coordinates
from quadpeer.sites.cells.points import evident_point, well_known_text
from quadpeer.sites.table import Row, Sheet

Record: TypeAlias = dict[str, Any]
KEY = "key"  # the column for the keys of a map of objects

_DEPTH = 8
_POSITION_DEPTH = 3
_KEY_LENGTH = 100


def to_table(records: Iterable[tuple[int, Record]], unit: str) -> Sheet:
    """`{"a": {"b": 1}}` has the column `a.b`."""
    columns: dict[str, int] = {}
    rows = [
        Row(
            line, {columns.setdefault(title, len(columns)): text for title, text in _fields(record)}
        )
        for line, record in records
    ]
    return Sheet(list(columns), rows, unit)


def find_sites(document: Any, warnings: list[str]) -> list[Record]:
    """The longest collection of objects with positions, and all others of the same shape."""
    found = list(_collections(document, "", _DEPTH))
    placed = [(path, records) for path, records, has_positions in found if has_positions]
    if not placed:  # keep them all, as --columns may name their position fields
        lone = [document] if isinstance(document, dict) else []
        return max((records for _, records, _ in found), key=len, default=lone)
    main_path, longest = max(placed, key=lambda entry: len(entry[1]))
    shape = _shape(longest)
    sites, others = [], []
    for path, records in placed:
        own = _shape(records)
        is_alike = 2 * len(shape & own) > len(shape) and (len(records) > 1 or path == main_path)
        if is_alike or own == shape:
            sites += records
        else:
            others.append(path)
    if others:
        warnings.append(f"the positions under {others[0][:_KEY_LENGTH]!r} are left out")
    return sites


def _shape(records: list[Record]) -> set[str]:
    return set(next(filter(_has_position, records)))


def _collections(node: Any, path: str, depth: int) -> Iterator[tuple[str, list[Record], bool]]:
    if not depth or not isinstance(node, dict | list):
        return
    records = _members(node)
    if any(map(_has_position, records)) and not _are_groups(node, records):
        yield path, records, True
        return
    if isinstance(node, dict) and _has_own_position(node) and not _lists_sites(node):
        yield path, [node], True
        return
    yield path, records, False
    for key, child in node.items() if isinstance(node, dict) else ((path, each) for each in node):
        yield from _collections(child, key, depth - 1)


def _members(node: Record | list[Any]) -> list[Record]:
    if isinstance(node, list):
        has_objects = any(isinstance(each, dict) for each in node)
        return [each if isinstance(each, dict) else {} for each in node] if has_objects else []
    values = [value for value in node.values() if value is not None]
    if all(isinstance(value, dict) for value in values):
        return [_keyed(key, value or {}) for key, value in node.items()]
    if all(evident_point(text_of(value)) for value in values) and not any(map(names_a_point, node)):
        return [{KEY: key, "coordinates": value} for key, value in node.items()]
    return []


def _keyed(key: str, record: Record) -> Record:
    return record if KEY in record else {**record, KEY: key}


def _are_groups(node: Record | list[Any], records: list[Record]) -> bool:
    """Whether these records are groups of sites, such as countries, and not sites themselves."""
    first_keys = records[0].keys()
    if len(records) > 1 and all(record.keys() == first_keys for record in records):
        return False  # keys that every record has are field names, not site names
    if isinstance(node, list):
        return all(len(record) == 1 and _maps_sites(record) for record in records)
    return any(
        _maps_sites(record)
        or (_lists_sites(record) and (len(records) == 1 or not _has_position(record)))
        for record in records
    )


def _maps_sites(record: Record) -> bool:
    children = {key: value for key, value in record.items() if key != KEY and value is not None}
    if not all(isinstance(child, dict) for child in children.values()):
        return False
    placed = [key for key, child in children.items() if _has_position(child)]
    return 2 * len(placed) > len(children) and not names_a_point(placed[0])


def _lists_sites(record: Record) -> bool:
    return any(isinstance(c, list) and any(map(_has_position, c)) for c in record.values())


def _has_position(node: Any, depth: int = _POSITION_DEPTH) -> bool:
    if not depth or not isinstance(node, dict):
        return False
    return _has_own_position(node) or any(_has_position(c, depth - 1) for c in node.values())


def _has_own_position(record: Record) -> bool:
    plain = {key: value for key, value in record.items() if not isinstance(value, dict)}
    return names_coordinates(plain) or any(
        names_a_point(key) and (evident_point(text_of(value)) or _is_numbers(value))
        for key, value in plain.items()
    )


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(x, str) and x[-1:].isdigit() for x in value or [0]
    )


def _fields(record: Record, prefix: str = "", depth: int = _DEPTH) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        title = prefix + key[:_KEY_LENGTH]
        if not isinstance(value, dict):
            if value is not None:
                yield title, text_of(value)
        elif "coordinates" in value and isinstance(value.get("type"), str):
            yield title, well_known_text(value)
        elif depth:
            if title == "tags":
                yield title, json.dumps({k: text_of(v) for k, v in value.items() if v is not None})
            yield from _fields(value, f"{title}.", depth - 1)


def text_of(value: Any) -> str:
    """A field as a cell. The parser has kept numbers as the text that the file had."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list) and value and all(isinstance(each, str) for each in value):
        return f"[{', '.join(value)}]"
    return ""
