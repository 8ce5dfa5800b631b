"""How each kind of field is written and checked. A reader raises ValueError or TypeError."""

import math
from collections.abc import Callable
from functools import lru_cache
from ipaddress import ip_address
from operator import call
from typing import Any, NamedTuple

import msgpack

from quadpeer import limits
from quadpeer.geometry.spaces import Space, parse_space
from quadpeer.protocol.base.refs import Address, Ref, Tags
from quadpeer.query.services import (
    Endpoint,
    Offer,
    Services,
    check_port,
    check_service,
    check_weight,
)
from quadpeer.query.values import check_name, check_payload, check_tags
from quadpeer.wire.unpacking import unpack_datagram

_HOST_CHARACTERS = 45
_EDITION_MAX = 127  # 0.1.0 passes the edition on only if it fits in one byte


class Field(NamedTuple):
    read: Callable[[Any], Any]
    write: Callable[[Any], Any] | None = None  # None: msgpack takes the value as it is


def integer(highest: int) -> Field:
    def read(value: Any) -> int:
        if type(value) is not int or not 0 <= value <= highest:
            raise ValueError(f"expected an integer from 0 to {highest}")
        return value

    return Field(read)


def big_integer(size: int) -> Field:
    """msgpack's integers stop at 64 bits, so keys and masks travel as big-endian bytes."""

    def read(value: Any) -> int:
        if type(value) is not bytes or len(value) > size:
            raise ValueError(f"expected at most {size} bytes")
        return int.from_bytes(value)

    return Field(read, lambda number: number.to_bytes((number.bit_length() + 7) // 8))


def optional(field: Field) -> Field:
    read, write = field
    return Field(
        lambda value: None if value is None else read(value),
        write and (lambda value: None if value is None else write(value)),
    )


def several(field: Field, most: int) -> Field:
    read, write = field

    def read_all(values: Any) -> tuple[Any, ...]:
        if type(values) is not tuple or len(values) > most:
            raise ValueError(f"expected an array of at most {most}")
        return values and tuple(map(read, values))

    return Field(read_all, write and (lambda values: values and [*map(write, values)]))


def record(kind: Callable[..., Any], *fields: Field) -> Field:
    """A named tuple, as an array. Items past the known ones are ignored."""
    readers = [field.read for field in fields]
    writers = [field.write or (lambda value: value) for field in fields]

    def read(array: Any) -> Any:
        if type(array) is not tuple or len(array) < len(readers):
            raise ValueError(f"expected an array of {len(readers)}")
        return kind(*map(call, readers, array))

    return Field(
        read,
        lambda values: list(map(call, writers, values)),
    )


def _read_flag(value: Any) -> bool:
    if type(value) is not bool:
        raise ValueError("expected true or false")
    return value


def _read_seconds(value: Any) -> float:
    if type(value) is not float or not math.isfinite(value):
        raise ValueError("expected a finite float")
    return value


def _read_tags(value: Any) -> Tags:
    return {} if value == {} else check_tags(value)


def _read_services(value: Any) -> Services:
    if type(value) is not dict or len(value) > limits.SERVICES:
        raise ValueError("expected a map of services")
    return {check_service(name): _read_offer(offer) for name, offer in value.items()}


def _read_offer(value: Any) -> Offer:
    if type(value) is not tuple:
        return Offer(_OFFER.read(value) >> 1 or None, bool(value & 1))
    plain, weight, further, *_ = value
    port, has_handler = _OFFER.read(plain) >> 1 or None, bool(plain & 1)
    return Offer(port, has_handler, check_weight(weight), _ENDPOINTS.read(further))


def _write_services(services: Services) -> dict[str, Any]:
    return {name: _write_offer(offer) for name, offer in services.items()}


def _write_offer(offer: Offer) -> Any:
    plain = (offer.port or 0) << 1 | offer.has_handler
    assert _ENDPOINTS.write
    return plain if offer.is_plain else (plain, offer.weight, _ENDPOINTS.write(offer.further))


def _read_host(value: Any) -> str:
    if type(value) is not bytes:
        raise ValueError("expected bytes")
    return _one_peers_address(str(ip_address(value)), 1)[0]


def _read_payload(value: Any) -> bytes:
    if type(value) is not bytes:
        raise ValueError("expected bytes")
    return check_payload(value)


def _read_address(value: Any) -> Address:
    if type(value) is not bytes:
        raise ValueError("expected bytes")
    return _one_peers_address(str(ip_address(value[:-2])), int.from_bytes(value[-2:]))


def _write_address(address: Address) -> bytes:
    return ip_address(address[0]).packed + address[1].to_bytes(2)


def _one_peers_address(host: Any, port: Any) -> Address:
    if type(host) is not str or len(host) > _HOST_CHARACTERS or "%" in host:
        raise ValueError("a host must be an IP address")
    ip = ip_address(host)
    if ip.is_unspecified or ip.is_multicast or not _PORT.read(port):
        raise ValueError("an address must name one peer")
    return host, port


ID = integer((1 << 64) - 1)
FLAG = Field(_read_flag)
SECONDS = Field(_read_seconds)
TAGS = Field(_read_tags)
PAYLOAD = Field(_read_payload)
ADDRESS = Field(_read_address, _write_address)
SERVICES = optional(Field(_read_services, _write_services))
ENDPOINT = record(
    Endpoint,
    optional(Field(_read_host, lambda host: ip_address(host).packed)),
    optional(Field(check_port)),
    Field(check_weight),
)
_ENDPOINTS = several(ENDPOINT, limits.INSTANCES)
_OFFER = integer(2 * 65535 + 1)
_PORT = integer(65535)


class References:
    """A reference travels as msgpack inside a byte string, and never with its key.

    Checking one and deriving its key costs more than the rest of a message, so recent ones are
    cached by their bytes. The cache is never used for routing.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._by_bytes: dict[bytes, Ref] = {}
        self._by_ref: dict[Ref, bytes] = {}

    def read(self, data: Any) -> Ref:
        return self._by_bytes.get(data) or self._keep(self._unpack(data), data)

    def write(self, ref: Ref) -> bytes:
        data = self._by_ref.get(ref)
        if data is None:
            edition = (ref.edition,) if ref.edition else ()
            data = msgpack.packb((ref.incarnation, ref.name, ref.position, *ref.address, *edition))
            self._keep(ref, data)
        return data

    def _keep(self, ref: Ref, data: bytes) -> Ref:
        if len(self._by_bytes) + len(self._by_ref) >= 2 * limits.DECODED_REFERENCES:
            self._by_bytes.clear()
            self._by_ref.clear()
        # A longer one has fields of a later version. Passing them on could overfill a datagram.
        if len(data) + 3 <= ref.size:
            self._by_ref[ref] = data
        self._by_bytes[data] = ref
        return ref

    def _unpack(self, data: Any) -> Ref:
        incarnation, name, position, host, port, *later = unpack_datagram(data)
        if type(position) is not tuple or any(type(x) is not float for x in position):
            raise ValueError("a position must be an array of floats")
        if not ID.read(incarnation):
            raise ValueError("a reference must name one peer")
        key = self._space.peer_key(self._space.position(position), check_name(name))
        edition = later[0] if later and type(later[0]) is int else 0
        edition = min(max(edition, 0), _EDITION_MAX)
        return Ref(key, incarnation, name, position, _one_peers_address(host, port), edition)


@lru_cache(maxsize=8)
def references_in(space: str, dimensions: int) -> References:
    """The cache for one space, which all peers of a process share."""
    return References(parse_space(space, dimensions))
