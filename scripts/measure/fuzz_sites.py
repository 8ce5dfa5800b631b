"""The readers of site files, as functions of arbitrary bytes that must never raise."""

import contextlib
import math
from collections.abc import Callable

# Here, so that the fuzzer instruments them: the reader imports them only when it needs them.
import quadpeer.sites.formats.archives
import quadpeer.sites.formats.workbooks
import quadpeer.sites.formats.xml_files  # noqa: F401
from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import format_position, to_position
from quadpeer.query.values import check_name, check_tags
from quadpeer.sites.files import parse_site_list
from quadpeer.sites.options import ReadOptions
from scripts.measure.site_samples import WRITERS, made_up, unzipped, zipped

_SAMPLES = {kind: write(made_up(2)) for kind, write in WRITERS.items()}
_WORKBOOK = unzipped(_SAMPLES["xlsx"])
_SHEET = "xl/worksheets/sheet1.xml"
_SPACES = (None, None, "geo", "unit", "box:0,0:100,100")


def _read(data: bytes, space: str | None = None, columns: str | None = None) -> None:
    """Sites that peers could have, or one line of error that cannot steer a terminal."""
    try:
        options = ReadOptions.parse(columns, ("1",) if columns else ())
        found = parse_site_list(data, space, options=options)
    except InvalidInput as error:
        assert str(error).isprintable()
        return
    assert found.places
    assert all(map(str.isprintable, [*found.warnings, *(each.reason for each in found.skipped)]))
    for name, position, tags in found.places:
        assert (check_name(name), found.space.position(position)) == (name, position)
        assert check_tags(tags) == tags
    assert len({place.site for place in found.places}) == len(found.places)


def site_files(data: bytes) -> None:
    _read(data, _SPACES[len(data) % len(_SPACES)])


def site_columns(data: bytes) -> None:
    """The first line is the text of --columns."""
    columns, _, content = data.partition(b"\n")
    _read(content, columns=columns.decode(errors="surrogateescape"))


def site_sheets(data: bytes) -> None:
    """Inside a sound archive, or a checksum would stop nearly every input."""
    _read(zipped(_WORKBOOK | {_SHEET: data}))


def positions(data: bytes) -> None:
    with contextlib.suppress(InvalidInput):
        position = to_position(data.decode(errors="surrogateescape"))
        assert all(map(math.isfinite, position))
        assert to_position(format_position(position)) == position


def _samples(*kinds: str) -> list[bytes]:
    return [_SAMPLES[kind] for kind in kinds]


_TEXTS = [
    b"x,y\n0.1,0.2\n",
    *map("Sites\nname;lat;lon\nOslo;59,9;10,7\nKöln;50,9;6,9\n".encode, ("utf-16", "cp1252")),
    "Lat (S),Longitude (+W),lat_rad,lon_e7\ndeg,deg\n33°27'0\",70 40.5,1,2\nTotal,,".encode(),
    b'name,wkt,position,tags\na,SRID=4326;POINT (1 2),"2.0, 1.0",a=b\n',
    b"a 33.5 S 151.2 E\nb 1.5 N 2.5 W\n",
]
_JSON = [
    b'{"columns": ["x", "y"], "data": [[0.1, 0.2]]}',
    b'{"lat": [1, 2], "lon": {"0": 3}}',
    b'{"peers": [{"name": "a", "position": [0.5], "address": "h:1", "tags": {"a": "b"}}]}',
    b'{"type": "MultiPoint", "crs": {"name": "4326"}, "coordinates": [[1,2],[3,4]]}',
]
_XML = [
    b'<?xml version="1.0" encoding="latin-1"?><a><b lat="1" lon="2"><tag k="name" v="c"/></b></a>',
    b'<kml><Placemark><ExtendedData><Data name="lat"><value>1</value></Data></ExtendedData>'
    b"<MultiGeometry><Point/></MultiGeometry></Placemark></kml>",
]
_WISHES = [b"name=1,lat=2,lon_west=C\n", b"latlon=2,tags=name\n", b"x=2,y=3,lat_min=,sheet=a\n"]

TARGETS: dict[str, tuple[Callable[[bytes], None], list[bytes]]] = {
    "site-files": (site_files, [*_TEXTS, *_samples("csv", "csv in parts", "table")]),
    "site-json": (site_files, [*_JSON, *_samples("json", "geojson")]),
    "site-xml": (site_files, [*_XML, *_samples("kml", "gpx")]),
    "site-archives": (site_files, _samples("kmz", "csv.gz")),
    "site-sheets": (site_sheets, [_WORKBOOK[_SHEET]]),
    "site-columns": (site_columns, [wish + _SAMPLES["csv in parts"] for wish in _WISHES]),
    "positions": (
        positions,
        [b"51.5N,0.1W", "51°30'N 0°6'W".encode(), b"geo:1,2;u=3", b"+51-000/"],
    ),
}
