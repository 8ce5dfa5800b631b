"""Client connections: length-prefixed msgpack maps, sealed after a greeting from each side."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import msgpack

from quadpeer import limits
from quadpeer.errors import Overloaded
from quadpeer.wire import VERSION, Foreign, Rejected, WrongKey

if TYPE_CHECKING:
    from quadpeer.wire.seal import StreamSeal

Frame: TypeAlias = dict[str, Any]

_LENGTH_BYTES = 4
_NONCE_BYTES = 16


class Channel:
    """One end of a connection. Feed it bytes, and take frames out."""

    def __init__(self, keys: Sequence[bytes], frame_limit: int) -> None:
        self._keys = keys
        self._frame_limit = frame_limit
        self._buffer = bytearray()
        self._nonce = os.urandom(_NONCE_BYTES) if keys else None
        # Several, until the client's first sealed frame shows which key it took.
        self._seals: list[StreamSeal] = []

    @property
    def key(self) -> bytes | None:
        return self._seals[0].key if len(self._seals) == 1 else None

    @property
    def is_mid_frame(self) -> bool:
        return bool(self._buffer)

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def next_frame(self) -> Frame | None:
        buffer = self._buffer
        if len(buffer) < _LENGTH_BYTES:
            return None
        length = int.from_bytes(buffer[:_LENGTH_BYTES])
        if length > self._frame_limit:
            raise Rejected(f"a frame is longer than the limit of {self._frame_limit} bytes")
        if len(buffer) < _LENGTH_BYTES + length:
            return None
        body = bytes(buffer[_LENGTH_BYTES : _LENGTH_BYTES + length])
        del buffer[: _LENGTH_BYTES + length]
        return _unpack(self._open(body) if self._seals else body)

    def pack(self, frame: Frame) -> bytes:
        body = msgpack.packb(frame)
        return _framed(self._seals[0].seal(body) if self._seals else body)

    def _open(self, body: bytes) -> bytes:
        for seal in self._seals:
            if (plain := seal.open(body)) is not None:
                self._seals = [seal]
                return plain
        raise WrongKey("a frame was not sealed for this connection with a key of this cluster")

    def _greeting(self, **more: object) -> bytes:
        return _framed(msgpack.packb({"quadpeer": VERSION, "nonce": self._nonce, **more}))

    def _seals_for(self, salt: bytes, *, is_client: bool) -> "list[StreamSeal]":
        from quadpeer.wire.seal import StreamSeal

        return [StreamSeal(key, salt, is_client=is_client) for key in self._keys]


class ClientChannel(Channel):
    def __init__(self, keys: Sequence[bytes]) -> None:
        super().__init__(keys, limits.FRAME_BYTES)

    def greet(self) -> bytes:
        return self._greeting()

    def accept(self, greeting: Frame) -> None:
        if greeting.get("busy"):
            raise Overloaded("it is at its limit of connections")
        nonce, proofs = _nonce_of(greeting), greeting.get("proofs")
        if nonce is None or self._nonce is None:
            if nonce:
                raise WrongKey("it needs a key, and none was given (--key-file)")
            if self._nonce:
                raise WrongKey("it has no key, and one was given")
            return
        if not isinstance(proofs, list) or not all(isinstance(p, bytes) for p in proofs):
            raise Rejected("its greeting has no proof of a key")
        for seal in self._seals_for(self._nonce + nonce, is_client=True):
            if any(seal.open(proof) is not None for proof in proofs[: limits.KEYS]):
                self._seals = [seal]
                return
        raise WrongKey("wrong key: it has none of the keys in the key file")


class PeerChannel(Channel):
    def __init__(self, keys: Sequence[bytes]) -> None:
        super().__init__(keys, limits.REQUEST_BYTES)

    def busy(self) -> bytes:
        return self._greeting(busy=True)

    def greet(self) -> bytes:
        """Sent even after `accept` has failed: it tells the client what this peer expects."""
        return self._greeting(proofs=[seal.seal(b"") for seal in self._seals])

    def accept(self, greeting: Frame) -> None:
        nonce = _nonce_of(greeting)
        if nonce and self._nonce:
            self._seals = self._seals_for(nonce + self._nonce, is_client=False)
        elif nonce or self._nonce:
            raise WrongKey("the client has a key" if nonce else "the client has no key")


def _nonce_of(greeting: Frame) -> bytes | None:
    version, nonce = greeting.get("quadpeer"), greeting.get("nonce")
    if type(version) is not int:
        raise Rejected("it does not speak quadpeer's protocol")
    if version != VERSION:
        raise Foreign(f"it speaks wire version {version}, and this is {VERSION}")
    if nonce is not None and (type(nonce) is not bytes or len(nonce) != _NONCE_BYTES):
        raise Rejected("its greeting has a malformed nonce")
    return nonce


def _framed(body: bytes) -> bytes:
    return len(body).to_bytes(_LENGTH_BYTES) + body


def _unpack(body: bytes) -> Frame:
    try:
        frame = msgpack.unpackb(body)
    except Exception as error:  # msgpack raises more than its own exception types
        raise Rejected("a frame is not msgpack") from error
    if not isinstance(frame, dict):
        raise Rejected("a frame is not a map")
    layer: list[Any] = [frame]
    for _ in range(limits.NESTING):
        children = (c for p in layer for c in (p.values() if isinstance(p, dict) else p))
        layer = [child for child in children if isinstance(child, dict | list)]
        if not layer:
            return frame
    raise Rejected(f"a frame is nested deeper than the limit of {limits.NESTING}")
