"""Results as tables, JSON, CSV and GeoJSON. Users' text stays text in each."""

import io
import json
from collections.abc import Iterable, Sequence

import click

from quadpeer.api.results import Instance, Json, PeerInfo, PeersResult, ago
from quadpeer.geometry.notation import format_position
from quadpeer.query.values import inert
from quadpeer.text.formulas import guard


def print_json(value: Json) -> None:
    click.echo(json.dumps(value))


def note(message: str) -> None:
    click.echo(inert(message), err=True)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def print_table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> None:
    lines = [[inert(cell) for cell in row] for row in ([header, *rows] if header else rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    for number, cells in enumerate(lines):
        padded = (c + " " * (width - _width(c)) for c, width in zip(cells, widths, strict=True))
        click.secho("  ".join(padded).rstrip(), bold=(bool(header) and number == 0) or None)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    import unicodedata  # an idle peer imports this module, and should not hold these tables

    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(unicodedata.combining(character) > 0 for character in text)


def format_tags(tags: dict[str, str] | None) -> str:
    return " ".join(f"{key}={value}" for key, value in sorted((tags or {}).items()))


def format_service(name: str, offer: Json) -> str:
    """A service in the form that `--service` takes."""
    places = offer.get("endpoints") or ([offer["port"]] if "port" in offer else [])
    return " ".join(f"{name}={place}" for place in places) or name


def _service_columns(peers: list[PeerInfo]) -> dict[str, list[str]]:
    """The columns about services, without any that would be empty."""
    columns = {
        "services": [
            " ".join(format_service(name, peer.services[name]) for name in sorted(peer.services))
            for peer in peers
        ],
        "endpoint": [peer.endpoint or "" for peer in peers],
    }
    return {title: cells for title, cells in columns.items() if any(cells)}


def print_instances(instances: list[Instance]) -> None:
    has_weights = any(each.weight != 1 for each in instances)
    columns = {
        "SERVICE": [each.service for each in instances],
        "PEER": [each.peer.name for each in instances],
        "ENDPOINT": [each.endpoint or "" for each in instances],
        "WEIGHT": [str(each.weight) for each in instances if has_weights],
        "STATE": [each.state for each in instances],
        "DRAINED BY": [each.drained_by or "" for each in instances],
        "SINCE": [each.drained_at or "" for each in instances],
        "REASON": [each.reason or "" for each in instances],
    }
    shown = {title: cells for title, cells in columns.items() if any(cells)}
    print_table(zip(*shown.values(), strict=True), list(shown))


def format_peer(peer: PeerInfo) -> str:
    return inert(f"{peer.name} at {format_position(peer.position)} ({peer.address})")


def format_box(low: Iterable[float], high: Iterable[float]) -> str:
    return f"{format_position(low)}:{format_position(high)}"


def peer_cells(peer: PeerInfo) -> list[str]:
    return [peer.name, format_position(peer.position), peer.address]


def print_peers(peers: list[PeerInfo], space: str) -> None:
    header, rows = ["NAME", "POSITION", "ADDRESS"], [peer_cells(peer) for peer in peers]
    optional = {
        "LOST": ["" if peer.seconds is None else ago(peer.seconds) for peer in peers],
        "DISTANCE": [_format_distance(peer.distance, space) for peer in peers],
        "TAGS": [format_tags(peer.tags) for peer in peers],
        **{title.upper(): cells for title, cells in _service_columns(peers).items()},
    }
    for title, cells in optional.items():
        if any(cells):
            header.append(title)
            rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    print_table(rows, header)


def _format_distance(distance: float | None, space: str) -> str:
    if distance is None:
        return ""
    if space != "geo":
        return f"{distance:.6g}"
    return f"{distance:.1f}m" if distance < 1000 else f"{distance / 1000:.3f}km"


def print_csv(peers: list[PeerInfo], space: str, dimensions: int) -> None:
    """The columns are those of a site file, so `--from` reads it back."""
    axes = list("xyz"[:dimensions]) if dimensions <= 3 else [f"x{i + 1}" for i in range(dimensions)]
    coordinates, optional = ["lat", "lon"] if space == "geo" else axes, _service_columns(peers)
    lost = ["seconds"] * any(peer.seconds is not None for peer in peers)
    rows: list[list[object]] = [
        ["name", *coordinates, "address", "distance", "tags", *optional, *lost]
    ]
    for peer, *cells in zip(peers, *optional.values(), strict=True):
        name, address, tags = map(guard, (peer.name, peer.address, format_tags(peer.tags)))
        more = [*map(guard, cells), *[peer.seconds] * len(lost)]
        rows.append([name, *peer.position, address, peer.distance, tags, *more])
    write_csv(rows)


def write_csv(rows: Iterable[Sequence[object]]) -> None:
    import csv

    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    click.echo(text.getvalue().encode(), nl=False)  # as bytes: UTF-8 whatever the locale


def geojson(result: PeersResult) -> Json:
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": peer.position[::-1]},
            "properties": {
                key: value for key, value in peer.to_json().items() if key != "position"
            },
        }
        for peer in result.peers
    ]
    return {"type": "FeatureCollection", "features": features, "complete": result.complete}
