"""GeoJSON, and JSON: a list or a map of objects at any depth, or an object on each line."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from quadpeer.errors import InvalidInput
from quadpeer.geometry.crs import crs_of
from quadpeer.sites.cells.headings import names_coordinates
from quadpeer.sites.cells.points import well_known_text
from quadpeer.sites.formats import grid, records
from quadpeer.sites.formats.records import Record
from quadpeer.sites.options import ReadOptions
from quadpeer.sites.table import Row, Sheet

_BETWEEN_DOCUMENTS = re.compile(r"[\s\x1e]*")
_UNIT = "item"
_FRAME_COLUMNS = 1000
_SHORT, _SHORT_FIELDS = 1000, 50
_OWN_TITLES = ["name", "position", "address"], ["name", "position", "tags"]


def read_json(text: str, options: ReadOptions) -> Sheet:
    document = _parse(text)
    top = document if isinstance(document, dict) else {}
    if top.get("type") == "Topology":
        raise InvalidInput("this is TopoJSON, whose numbers are scaled: convert it to GeoJSON")
    if (features := _features(document)) is not None:
        return _feature_table(features, crs_of(top))
    if rows := _rows(document):
        table = grid.read_grid(rows, options)
        table.unit = _UNIT
        return table
    warnings: list[str] = []
    sites = _transposed(top) or records.find_sites(document, warnings)
    if (features := _features(sites)) is not None:
        return _feature_table(features, crs_of(top))
    table = records.to_table(enumerate(sites, 1), _UNIT)
    table.warnings, table.crs = warnings, crs_of(top)
    if "geometry" in table.titles:
        table.geometry = table.titles.index("geometry")
    table.preamble = " ".join(value for value in top.values() if isinstance(value, str))
    if table.titles[:3] in _OWN_TITLES and _is_own(top, table):
        table.geometry, table.is_own = 1, True
        table.space = top["space"] if isinstance(top.get("space"), str) else None
    return table


def _is_own(top: Record, table: Sheet) -> bool:
    """Whether quadpeer printed this JSON, as sites or as peers. A peer's address ends in a port,
    which tells it from a street address."""
    is_sites = top.keys() >= {"sites", "space", "skipped"}
    return is_sites or all(re.fullmatch(r"\S+:\d+", row.cell(2)) for row in table.rows)


def _parse(text: str) -> Any:
    decoder = json.JSONDecoder(
        parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_object, strict=False
    )
    documents, index = [], 0
    try:
        while (index := _skip_space(text, index)) < len(text):
            document, index = decoder.raw_decode(text, index)
            documents.append(document)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        raise InvalidInput(f"line {error.lineno}: not valid JSON: {cause}") from None
    except RecursionError:
        raise InvalidInput("the JSON is nested too deeply") from None
    return documents[0] if len(documents) == 1 else documents


def _skip_space(text: str, index: int) -> int:
    return found.end() if (found := _BETWEEN_DOCUMENTS.match(text, index)) else index


def _object(pairs: list[tuple[str, Any]]) -> Record:
    """Keeps each value of a repeated key, where `dict` would keep only the last."""
    record = dict(pairs)
    if len(record) < len(pairs):
        record = {}
        for number, (key, value) in enumerate(pairs, 1):
            record[f"{key} ({number})" if key in record else key] = value
    return record


def _features(document: Any) -> list[Any] | None:
    if isinstance(document, dict):
        if document.get("type") == "GeometryCollection":
            geometries = document.get("geometries")
            return [{"geometry": g} for g in geometries] if isinstance(geometries, list) else []
        if document.get("type") in ("Point", "MultiPoint") and "coordinates" in document:
            return [{"geometry": document}]
        document = document.get("features", [document])
    return document if isinstance(document, list) and any(map(_is_feature, document)) else None


def _is_feature(node: Any) -> bool:
    """Whether this is a feature of GeoJSON or of ArcGIS."""
    if not isinstance(node, dict):
        return False
    has_fields = "properties" in node or "attributes" in node
    return node.get("type") == "Feature" or ("geometry" in node and has_fields)


def _feature_table(features: list[Any], crs: str) -> Sheet:
    flat = (
        (number, record)
        for number, feature in enumerate(features, 1)
        for record in _flatten(feature if isinstance(feature, dict) else {}, crs)
    )
    table = records.to_table(flat, "feature")
    table.geometry = 0
    return table


def _flatten(feature: Record, crs: str) -> Iterator[Record]:
    properties = feature.get("properties") or feature.get("attributes")
    fields: Record = {"geometry": ""} | (properties if isinstance(properties, dict) else {})
    fields.setdefault("id", feature.get("id"))
    geometries = [geometry := feature.get("geometry")]
    if isinstance(geometry, dict) and geometry.get("type") == "MultiPoint":
        points = geometry.get("coordinates")
        if isinstance(points, list) and len(points) > 1:
            geometries = [{"crs": crs_of(geometry), "coordinates": point} for point in points]
            # Each point gets a copy of the fields, so keep only a few short ones.
            short = ((k, v) for k, v in fields.items() if len(records.text_of(v)) < _SHORT)
            fields = {k: records.text_of(v) for k, v in itertools.islice(short, _SHORT_FIELDS)}
    for each in geometries:
        yield fields | {"geometry": well_known_text(each, crs_of(feature) or crs)}


def _rows(document: Any) -> list[Row] | None:
    """The rows of a list of lists, which may be under `data` with its titles under `columns`."""
    if isinstance(document, dict) and isinstance(document.get("data"), list):
        titles = document.get("columns") or document.get("fields")
        document = [titles, *document["data"]] if titles else document["data"]
    if not isinstance(document, list) or not all(isinstance(row, list) for row in document):
        return None
    if any(isinstance(cell, dict) for row in document[:1] for cell in row):
        return None
    return [Row(n, list(map(records.text_of, row))) for n, row in enumerate(document, 1)]


def _transposed(top: Record) -> list[Record] | None:
    """The records of a data frame, which has a list or a map of cells for each column."""
    is_frame = len(top) <= _FRAME_COLUMNS and all(
        isinstance(cells, list | dict) for cells in top.values()
    )
    if not top or not is_frame or not names_coordinates(top):
        return None
    sites: dict[object, Record] = {}
    for title, cells in top.items():
        for index, cell in cells.items() if isinstance(cells, dict) else enumerate(cells):
            sites.setdefault(index, {})[title] = cell
    return list(sites.values())
