"""JSON, XML, workbooks and archives, told apart by their content."""

import gzip
import json
import zipfile
from io import BytesIO

import pytest

from quadpeer import limits
from tests.sites.reading import positions, read, refusal, workbook, zipped

SITES = [("Tromsø", (69.68, 18.92)), ("Sydney", (-33.95, 151.18))]
ROWS = [["name", "lat", "lon"], *([name, *position] for name, position in SITES)]
CSV = "\n".join(",".join(map(str, row)) for row in ROWS)


def each(make):
    return [make(name, lat, lon) for name, (lat, lon) in SITES]


def feature(name, lat, lon):
    geometry = {"type": "Point", "coordinates": [lon, lat, 12]}
    return {"type": "Feature", "id": 7, "geometry": geometry, "properties": {"name": name}}


def collection(features, **more):
    return {"type": "FeatureCollection", "features": features, **more}


def crs(name):
    return {"type": "name", "properties": {"name": name}}


OBJECTS = each(lambda name, lat, lon: {"name": name, "lat": lat, "lon": lon})
JSON_FORMS = {
    "geojson": collection(each(feature)),
    "geojson with crs": collection(each(feature), crs=crs("urn:ogc:def:crs:OGC:1.3:CRS84")),
    "features": each(feature),
    "wrapped geojson": {"result": collection(each(feature))},
    "arcgis": {
        "spatialReference": {"wkid": 4326},
        "features": each(lambda n, y, x: {"attributes": {"NAME": n}, "geometry": {"x": x, "y": y}}),
    },
    "list": OBJECTS,
    "numbers as text": each(lambda n, lat, lon: {"name": n, "lat": f" {lat}", "lng": str(lon)}),
    "map": {name: {"lat": lat, "lon": lon} for name, (lat, lon) in SITES},
    "map by code": {str(n): site for n, site in enumerate(OBJECTS)},
    "map of pairs": dict(SITES),
    "wrapped": {"ok": True, "errors": [{}, {}, {}], "data": {"count": 2, "stations": OBJECTS}},
    "grouped": {"NO": OBJECTS[:1], "AU": OBJECTS[1:]},
    "groups in a list": [{"country": "x", "sites": [site]} for site in OBJECTS],
    "nested": each(
        lambda name, lat, lon: {
            "owner": {"name": "someone"},
            "name": name,
            "address": {"city": "x", "geo": {"latitude": lat, "longitude": lon}},
        }
    ),
    "inner geometry": each(lambda *site: {"name": site[0], "loc": feature(*site)["geometry"]}),
    "latlng": each(lambda name, lat, lon: {"name": name, "latlng": [lat, lon]}),
    "order by range": each(lambda name, lat, lon: {"name": name, "coordinates": [lon, lat]}),
    "rows": ROWS,
    "columns and data": {"columns": ROWS[0], "data": ROWS[1:]},
    "data frame": {title: cells for title, *cells in zip(*ROWS, strict=True)},
}
PLACEMARKS = "".join(
    each(
        lambda name, lat, lon: (
            f"<Placemark><name><![CDATA[{name}]]></name>"
            "<LookAt><latitude>1</latitude><longitude>2</longitude></LookAt>"
            '<ExtendedData><Data name="kind"><value>hub</value></Data></ExtendedData>'
            f"<Point><coordinates>\n {lon}, {lat},0\n</coordinates></Point></Placemark>\n"
        )
    )
)
KML = (
    f'<kml xmlns="http://www.opengis.net/kml/2.2"><Folder><name>x</name>{PLACEMARKS}</Folder></kml>'
)
WAYPOINTS = "".join(each('<wpt lat="{1}" lon="{2}"><name>{0}</name></wpt>'.format))
GPX = f'<gpx xsi:type="a">{WAYPOINTS}<trk><trkseg><trkpt lat="1" lon="2"/></trkseg></trk></gpx>'
FORMS = {
    **{form: json.dumps(document, indent=1) for form, document in JSON_FORMS.items()},
    "an object on each line": "\n".join(map(json.dumps, OBJECTS)),
    "json in utf-16": json.dumps(OBJECTS, ensure_ascii=False).encode("utf-16"),
    "kml": KML,
    "kml in utf-16": f'\n<?xml version="1.0" encoding="UTF-8"?>{KML}'.encode("utf-16"),
    "kmz": zipped({"files/a.png": b"", "doc.kml": KML}),
    "gpx": GPX,
    "gpx with a doctype": f"<!DOCTYPE gpx>{GPX}",
    "gpx in a code page": f'<?xml version="1.0" encoding="macintosh"?>{GPX}'.encode("mac-roman"),
    "xml": f"<all>{''.join(each('<a><name>{}</name><lat>{}</lat><lon>{}</lon></a>'.format))}</all>",
    "xlsx": workbook(
        Notes=[["Read me"]], Sites={"B2": ["Sites"]} | {f"B{n}": r for n, r in enumerate(ROWS, 4)}
    ),
    "gzip": gzip.compress(CSV.encode()),
    "gtfs": zipped({"routes.txt": "route_id\n1", "stops.txt": CSV}),
    "zip": zipped({"readme.txt": "", "data/list.csv": CSV}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_format_gives_the_same_sites(form):
    found = read(FORMS[form])
    assert (found.space.name, [place.site for place in found.places]) == ("geo", SITES)
    assert not found.warnings


@pytest.mark.parametrize("form", ["geojson", "map", "kml", "gpx"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_other_encodings_and_line_ends(form, encoding):
    text = FORMS[form].replace("\\u00f8", "ø").replace("\n", "\r\n")
    assert [place.site for place in read(text.encode(encoding)).places] == SITES


def test_fields_at_any_depth_can_be_tags():
    nested = FORMS["nested"]
    assert read(nested, tags=("city", "owner.name")).places[0].tags == {
        "city": "x",
        "owner.name": "someone",
    }
    assert read(KML, tags=("kind",)).places[0].tags == {"kind": "hub"}


def test_features_that_are_not_points_are_skipped():
    line = {"type": "Feature", "geometry": {"type": "LineString", "coordinates": [[1, 2], [3, 4]]}}
    found = read(
        json.dumps(collection([line, {"type": "Feature", "geometry": None}, *each(feature)]))
    )
    assert found.skipped == [(1, "a linestring is not a point"), (2, "the position is empty")]
    assert "only shapes such as a 'linestring'" in refusal(json.dumps(collection([line])))
    shape = "<Placemark><Polygon><coordinates>1,2 3,4</coordinates></Polygon></Placemark>"
    assert read(f"<kml>\n{shape}{PLACEMARKS}</kml>").skipped == [(2, "a polygon is not a point")]


def test_each_point_of_a_multipoint_is_a_site():
    assert positions('{"type": "MultiPoint", "coordinates": [[1, 2], [3, 4]]}') == [(2, 1), (4, 3)]


def test_a_projected_geojson_is_never_taken_for_degrees():
    text = json.dumps(collection([feature("a", 40, 12)], crs=crs("urn:ogc:def:crs:EPSG::3857")))
    assert "the reference system is 'urn:ogc:def:crs:EPSG::3857'" in refusal(text)
    assert positions(text, space="box:0,0:99,99") == [(12, 40)]


def test_positions_outside_the_list_are_left_out_with_a_warning():
    found = read(json.dumps({"network": {"centre": {"lat": 1, "lon": 2}, "stations": OBJECTS}}))
    assert [place.site for place in found.places] == SITES
    assert found.warnings == ["the positions under 'centre' are left out"]


def test_a_key_that_stands_twice_loses_no_site():
    assert positions('{"a": {"lat": 1, "lon": 2}, "a": {"lat": 3, "lon": 4}}') == [(1, 2), (3, 4)]


def test_a_second_sheet_of_sites_is_named_and_can_be_chosen():
    book = workbook(One=ROWS[:2], Two=[ROWS[0], ["x", None, None], ROWS[2]])
    assert "--columns sheet=NAME takes another, such as 'Two'" in read(book).warnings[0]
    second = read(book, "sheet=two")
    assert (second.places[0].site, second.skipped) == (SITES[1], [(2, "lat is empty")])


def with_part(book, name, change):
    with zipfile.ZipFile(BytesIO(book)) as archive:
        parts = {part: archive.read(part) for part in archive.namelist()}
    return zipped(parts | {name: change(parts.get(name, b""))})


SHEET = "xl/worksheets/sheet1.xml"
ENTITIES = '<!DOCTYPE kml [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><kml>&b;</kml>'
REFUSED = {
    "line 1: not valid JSON": '// sites\n[{"lat": 1, "lon": 2}]',
    "line 2: not valid JSON": '[{"lat": 1,\n}]',
    "JSON is nested too deeply": "[" * 100_000,
    "TopoJSON": '{"type": "Topology"}',
    "there are no sites": "[]",
    "line 2: not valid XML": "<kml>\n<a></kml>",
    "XML is nested too deeply": "<kml>" + "<a>" * 100_000,
    "entities are not expanded": ENTITIES,
    "no placemarks": "<kml><NetworkLink/></kml>",
    "spans more than 5,000,000 cells": workbook(Sites={"A1": ["a"], "XFD1048576": ["b"]}),
    "spans more than": workbook(Sites={"A1": ["a"], "F1000000": ["b"]}),
    "a damaged workbook": with_part(workbook(Sites=ROWS), SHEET, lambda xml: xml[:600]),
    "another kind of Office file": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(2000),
    "choose one with --columns sheet=NAME": zipped({"a.csv": CSV, "b.csv": CSV}),
    "an archive inside an archive": gzip.compress(gzip.compress(CSV.encode())),
    "a gzip archive, but damaged": gzip.compress(CSV.encode())[:-12],
    "a shapefile": zipped({"a.shp": "", "a.dbf": ""}),
}


@pytest.mark.parametrize(
    ("crash", "cause"),
    [
        ("os.abort()", "a damaged workbook"),
        ("raise BaseException('panicked')", "a damaged workbook"),
        ("bytearray(1 << 30)", "spans more than"),
    ],
)
def test_a_crash_of_calamine_is_an_ordinary_error(tmp_path, monkeypatch, capfd, crash, cause):
    (tmp_path / "python_calamine.py").write_text(
        "import os\nSheetTypeEnum = SheetVisibleEnum = PasswordError = KeyError\n"
        f"class CalamineWorkbook:\n    def from_filelike(file): {crash}"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert cause in refusal(FORMS["xlsx"])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("cause", REFUSED)
def test_a_file_that_cannot_be_read_gives_the_cause_and_nothing_else(cause, capfd):
    assert cause in refusal(REFUSED[cause])
    assert capfd.readouterr() == ("", "")


def test_nothing_inflates_past_its_limit(monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 1 << 20)
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 2 << 20)
    padding = b" " * (3 << 20)
    for data in (gzip.compress(padding), zipped({"doc.kml": padding})):
        assert "inflates to more than 1 MiB" in refusal(data)
    book = with_part(workbook(Sites=ROWS), SHEET, lambda xml: xml + padding)
    assert "inflates to more than 2 MiB" in refusal(book)
    assert "2 MiB of text" in refusal(workbook(Sites=[["a" * 30_000]] * 100))
