"""The same made-up sites in each format of site file, for the benchmark and the fuzzer."""

import csv
import gzip
import io
import json
import zipfile
from collections.abc import Callable
from random import Random

import xlsxwriter

Sites = list[tuple[str, float, float]]


def made_up(count: int) -> Sites:
    rng = Random(count)
    return [
        (f"Søby {number}", round(rng.uniform(-90, 90), 4), round(rng.uniform(-180, 180), 4))
        for number in range(count)
    ]


def zipped(members: dict[str, bytes]) -> bytes:
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def unzipped(data: bytes) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def workbook(rows: dict[str, tuple[object, ...]]) -> bytes:
    """Each row starts at the cell that is its key."""
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for start, row in rows.items():
            sheet.write_row(start, row)
    return data.getvalue()


def _csv(sites: Sites) -> bytes:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([("name", "lat", "lon"), *sites])
    return text.getvalue().encode()


def _parts(sites: Sites) -> bytes:
    def split(degrees: float, letters: str) -> str:
        return f"{int(abs(degrees))};{abs(degrees) % 1 * 60:.3f};{letters[degrees < 0]}"

    rows = (f"{name};{split(lat, 'NS')};{split(lon, 'EW')}" for name, lat, lon in sites)
    return "\n".join(["name;lat;lat_min;N/S;lon;lon_min;E/W", *rows]).encode()


def _table(sites: Sites) -> bytes:
    rows = (f"{name:14}{f'{lat},{lon}':20}role=cache" for name, lat, lon in sites)
    return "\n".join([f"{'NAME':14}{'POSITION':20}TAGS", *rows]).encode()


def _json(sites: Sites) -> bytes:
    by_name = {name: {"where": {"lat": lat, "lon": lon}} for name, lat, lon in sites}
    return json.dumps({"count": len(sites), "stations": by_name}).encode()


def _geojson(sites: Sites) -> bytes:
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [lon, lat]},
            "properties": {"name": name, "tags": {"role": "cache"}},
        }
        for name, lat, lon in sites
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}).encode()


def _kml(sites: Sites) -> bytes:
    form = (
        "<Placemark><name>{0}</name><Point><coordinates>{2},{1}</coordinates></Point></Placemark>"
    )
    return "\n".join(["<kml>", *(form.format(*site) for site in sites), "</kml>"]).encode()


def _gpx(sites: Sites) -> bytes:
    form = '<wpt lat="{1}" lon="{2}"><name>{0}</name></wpt>'
    return "\n".join(["<gpx>", *(form.format(*site) for site in sites), "</gpx>"]).encode()


def _xlsx(sites: Sites) -> bytes:
    return workbook({f"A{n}": row for n, row in enumerate([("name", "lat", "lon"), *sites], 1)})


WRITERS: dict[str, Callable[[Sites], bytes]] = {
    "csv": _csv,
    "csv in parts": _parts,
    "table": _table,
    "json": _json,
    "geojson": _geojson,
    "kml": _kml,
    "gpx": _gpx,
    "xlsx": _xlsx,
    "kmz": lambda sites: zipped({"doc.kml": _kml(sites)}),
    "csv.gz": lambda sites: gzip.compress(_csv(sites), mtime=0),
}
