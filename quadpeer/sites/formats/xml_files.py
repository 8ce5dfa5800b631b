"""KML placemarks, GPX waypoints, and any other XML with an element for each site."""

import re
from collections.abc import Iterator
from typing import Any
from xml.sax import SAXParseException
from xml.sax.handler import ContentHandler
from xml.sax.xmlreader import AttributesImpl

from defusedxml import DefusedXmlException
from defusedxml.expatreader import DefusedExpatParser

from quadpeer.errors import InvalidInput
from quadpeer.sites.formats import records
from quadpeer.sites.formats.records import Record
from quadpeer.sites.table import Sheet

# The text is decoded already, and a DOCTYPE that declares nothing is harmless.
_PROLOGUE = re.compile(r"\s*+(?:<\?xml\s[^>]*+>)?\s*+(?:<!DOCTYPE (?!html)[^\[>]*+>)?")
_DEPTH = 100
_TEXT = "text"  # the key for the text of an element that also has attributes
_GPX_POINTS = ("wpt", "rtept", "trkpt")
_KML_SHAPES = ("Polygon", "LineString", "LinearRing", "Track", "MultiTrack", "Model")


def read_xml(text: str) -> Sheet:
    tree = _parse(text)
    if placemarks := tree.found.get("Placemark"):
        table = records.to_table(((n, _placemark(each)) for n, each in placemarks), "line")
        table.geometry = 0
        return table
    for kind in _GPX_POINTS:
        if points := tree.found.get(kind):
            return records.to_table(points, "line")
    if tree.root_name in ("kml", "gpx"):
        raise InvalidInput("there are no placemarks or waypoints; links are not followed")
    warnings: list[str] = []
    table = records.to_table(enumerate(records.find_sites(tree.root, warnings), 1), "item")
    table.warnings = warnings
    return table


class _Tree(ContentHandler):
    """Makes objects as JSON has them: a repeated child is a list, and a leaf is its text."""

    def __init__(self, parser: DefusedExpatParser) -> None:
        super().__init__()
        self.root: Any = None
        self.root_name = ""
        self.found: dict[str, list[tuple[int, Record]]] = {}
        self._parser = parser
        self._open: list[tuple[int, Record, list[str]]] = []

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        if len(self._open) >= _DEPTH:
            raise InvalidInput("the XML is nested too deeply")
        fields = {_local(key): text for key, text in attrs.items() if not key.startswith("xmlns")}
        self._open.append((self._parser.getLineNumber() or 0, fields, []))

    def characters(self, content: str) -> None:
        self._open[-1][2].append(content)

    def endElement(self, name: str) -> None:
        (line, fields, pieces), name = self._open.pop(), _local(name)
        text = "".join(pieces).strip()
        if name == "Placemark" or name in _GPX_POINTS:
            self.found.setdefault(name, []).append((line, fields))
            return
        if name == "tag" and fields.keys() == {"k", "v"}:  # OpenStreetMap
            name, value = fields["k"], fields["v"]
        else:
            value = fields | {_TEXT: text} if fields and text else fields or text
        if not self._open:
            self.root, self.root_name = value, name
        elif name not in (parent := self._open[-1][1]):
            parent[name] = value
        elif isinstance(parent[name], list):
            parent[name].append(value)
        else:
            parent[name] = [parent[name], value]


def _parse(text: str) -> _Tree:
    # Without namespaces: many files use a prefix that they never declare.
    parser = DefusedExpatParser(forbid_dtd=True)
    tree = _Tree(parser)
    parser.setContentHandler(tree)
    try:
        parser.feed(_PROLOGUE.sub(lambda found: "\n" * found[0].count("\n"), text, 1))
        parser.close()
    except SAXParseException as error:
        cause = f"line {error.getLineNumber()}: not valid XML: {error.getMessage()}"
        raise InvalidInput(cause) from None
    except DefusedXmlException:
        raise InvalidInput(
            "a web page, or XML with a <!DOCTYPE>, whose entities are not expanded"
        ) from None
    return tree


def _local(name: str) -> str:
    return name.rpartition(":")[2]


def _placemark(placemark: Record) -> Record:
    fields: Record = {"geometry": _geometry(placemark)}
    for key, value in placemark.items():
        if isinstance(value, str):
            fields.setdefault(key, value)
    for data in _descend(placemark, "ExtendedData", "Data"):
        fields.setdefault(str(data.get("name")), data.get("value"))
    for data in _descend(placemark, "ExtendedData", "SchemaData", "SimpleData"):
        fields.setdefault(str(data.get("name")), data.get(_TEXT))
    return fields


def _geometry(placemark: Record) -> str:
    """A placemark's position. Only its Point counts, as a camera's LookAt has coordinates too."""
    points = [*_descend(placemark, "Point"), *_descend(placemark, "MultiGeometry", "Point")]
    if len(points) == 1:
        numbers = [x.strip() for x in records.text_of(points[0].get("coordinates")).split(",")]
        if len(numbers) in (2, 3) and not any(re.search(r"\s", number) for number in numbers):
            return f"POINT ({' '.join(numbers)})"
        return f"POINT ({','.join(numbers)},)" if any(numbers) else ""
    if points or "MultiGeometry" in placemark:
        return "GEOMETRYCOLLECTION ()"
    shapes = [shape for shape in _KML_SHAPES if shape in placemark]
    return "" if not shapes else "POLYGON ()" if shapes[0] == "Polygon" else "LINESTRING ()"


def _descend(node: Any, *path: str) -> Iterator[Record]:
    for each in node if isinstance(node, list) else [node]:
        if isinstance(each, dict):
            yield from _descend(each.get(path[0]), *path[1:]) if path else [each]
