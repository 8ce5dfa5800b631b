"""Fuzz targets for offers: as a client's frame, as the saved file, and as a config file. Also for
the file of client keys, which says who may offer."""

import contextlib
import tomllib
from collections.abc import Callable
from pathlib import Path

from quadpeer.api.key_file import ClientKey, parse_client_keys
from quadpeer.api.offers import InstanceId, check_reason, optional_service
from quadpeer.cli.running.service_tables import read_table
from quadpeer.errors import InvalidInput
from quadpeer.node.services import offers_file
from quadpeer.node.services.registry import as_services
from quadpeer.wire import Rejected
from quadpeer.wire.channel import Channel, PeerChannel


def frames(data: bytes) -> None:
    channel = PeerChannel(())
    channel.accept({"quadpeer": 1})
    channel.feed(data)
    with contextlib.suppress(Rejected, InvalidInput):
        for frame in iter(channel.next_frame, None):
            optional_service(frame.get("name"))
            check_reason(frame.get("reason"))
            offered = offers_file.read_offer(frame)
            assert not offered.handler and not (offered.health and offered.health.command)
            assert InstanceId.parse(str(offered.id)) == offered.id


def saved(data: bytes) -> None:
    registry, _ = offers_file.decode(data)
    again, faults = offers_file.decode(offers_file.encode(registry).encode())
    assert (again.drains, faults) == (registry.drains, [])
    with contextlib.suppress(InvalidInput):
        as_services(again.instances().values())


def tables(data: bytes) -> None:
    try:
        table = tomllib.loads(data.decode())
    except (ValueError, RecursionError):
        return
    with contextlib.suppress(InvalidInput):
        id, _ = read_table("web", table, Path("/"))
        assert InstanceId.parse(str(id)) == id


def client_keys(data: bytes) -> None:
    try:
        clients = parse_client_keys(data)
    except InvalidInput as error:
        assert str(error).startswith("line ") and _KEY_TEXT[:8] not in str(error)
    else:
        assert parse_client_keys("\n".join(map(ClientKey.line, clients)).encode()) == clients


_CLIENT = ClientKey("alice", "read", bytes(range(32))).line()
_KEY_TEXT = _CLIENT.split()[2]
_CHECK = {"health": "https://[::1]:8/a", "status": "200-399", "server_name": "a.b", "timeout": 2}
_OFFER = {"id": 1, "op": "offer", "name": "web", "host": "10.0.0.5", "port": 8, "weight": 2}
_FRAME = Channel((), 0).pack(_OFFER | {"ttl": 30.0, "reason": "disk", "check": _CHECK})
_FILE = (
    b'{"offers":[{"name":"web","port":80,"weight":1,"check":{"health":"tcp"},"ttl":9.0,'
    b'"expires":1e11}],"drains":{"*":"disk","web":null}}'
)
_TABLES = [
    b'port=443\nhost="10.0.0.50"\nweight=2\nhealth="https://10.0.0.50/h"\ninterval="5s"\n'
    b'timeout=2\nstatus=[200,"3xx"]\nserver-name="www.example.org"',
    b'health=["true","-q"]\nhandler="~/a \'b\'"\ncapacity=4',
]

TARGETS: dict[str, tuple[Callable[[bytes], None], list[bytes]]] = {
    "offers": (frames, [_FRAME]),
    "saved-offers": (saved, [_FILE]),
    "client-keys": (client_keys, [f"# a\r\n{_CLIENT} # b\n".encode(), _CLIENT.encode("utf-16")]),
    "service-tables": (tables, _TABLES),
}
