"""Frames on TCP: length-prefixed msgpack maps, sealed after a greeting from each side.

The peer's greeting has a proof of each key that it would accept, and the client takes the first of
its own keys that opens one. Every cluster key is proved, first. A client key is proved only if the
client's greeting has its fingerprint, so that a long list of clients slows down no connection.
"""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import msgpack

from quadpeer import limits
from quadpeer.errors import InvalidInput, Overloaded
from quadpeer.wire import VERSION, Foreign, Rejected, WrongKey
from quadpeer.wire.unpacking import unpack_frame

if TYPE_CHECKING:
    from quadpeer.wire.seal import StreamSeal

Frame: TypeAlias = dict[str, Any]

_LENGTH_BYTES = 4
_NONCE_BYTES = 16
_SEAL_BYTES = 16


def fingerprint(key: bytes) -> str:
    """A short name for a key, from which the key cannot be found."""
    from hashlib import sha256

    return sha256(b"quadpeer 1 fingerprint " + key).hexdigest()[:12]


class Channel:
    """One end of a connection. Feed it bytes, and take frames out.

    Frames must be small until the other end has greeted, and has proved any key.
    """

    def __init__(self, keys: Sequence[bytes], frame_limit: int) -> None:
        self._keys = keys
        self.frame_limit = frame_limit
        self._is_trusted = False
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
        limit = self.frame_limit if self._is_trusted else limits.GREETING_BYTES
        if length > limit:
            raise Rejected(f"a frame is longer than the limit of {limit} bytes")
        if len(buffer) < _LENGTH_BYTES + length:
            return None
        body = bytes(buffer[_LENGTH_BYTES : _LENGTH_BYTES + length])
        del buffer[: _LENGTH_BYTES + length]
        return unpack_frame(self._open(body) if self._seals else body)

    def pack(self, frame: Frame, limit: int | None = None) -> bytes:
        """The result must be sent, because both ends count the sealed frames.

        With `limit`, the frame holds a user's arguments, and an unfit one is `InvalidInput`.
        """
        try:
            body = msgpack.packb(frame)
        except (TypeError, ValueError, OverflowError) as error:
            if limit is None:
                raise
            raise InvalidInput(f"an argument cannot be sent: {error}") from None
        if limit is not None and len(body) + _SEAL_BYTES > limit:
            raise InvalidInput(f"the request is longer than the limit of {limit} bytes")
        return _framed(self._seals[0].seal(body) if self._seals else body)

    def _open(self, body: bytes) -> bytes:
        for seal in self._seals:
            if (plain := seal.open(body)) is not None:
                self._seals, self._is_trusted = [seal], True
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

    def greet(self, timeout: float = 0.0) -> bytes:
        """A long `timeout` asks the peer to wait longer than usual for the handshake."""
        more: Frame = {"keys": [*map(fingerprint, self._keys)]} if self._keys else {}
        if timeout > limits.HANDSHAKE_SECONDS:
            more["timeout"] = float(timeout)
        return self._greeting(**more)

    def accept(self, greeting: Frame) -> None:
        if greeting.get("busy"):
            raise Overloaded("it is at its limit of connections")
        nonce, proofs = _nonce_of(greeting), greeting.get("proofs")
        if nonce is None or self._nonce is None:
            if nonce:
                raise WrongKey("it needs a key, and none was given (--key-file)")
            if self._nonce:
                raise WrongKey("it has no key, and one was given")
            self._is_trusted = True
            return
        if not isinstance(proofs, list) or not all(isinstance(p, bytes) for p in proofs):
            raise Rejected("its greeting has no proof of a key")
        for seal in self._seals_for(self._nonce + nonce, is_client=True):
            if any(seal.open(proof) is not None for proof in proofs[: 2 * limits.KEYS]):
                self._seals, self._is_trusted = [seal], True
                return
        raise WrongKey(
            "wrong key: it has none of the keys in the key file, as a cluster key or as a line of "
            "its --client-keys"
        )


class PeerChannel(Channel):
    """`client_keys` are by fingerprint."""

    def __init__(self, keys: Sequence[bytes], client_keys: Mapping[str, bytes] = {}) -> None:
        super().__init__(keys, limits.REQUEST_BYTES)
        self._client_keys = client_keys

    def busy(self) -> bytes:
        return self._greeting(busy=True)

    def greet(self) -> bytes:
        """Sent even if `accept` has failed, so that the client can name the mismatch."""
        return self._greeting(proofs=[seal.seal(b"") for seal in self._seals])

    def accept(self, greeting: Frame) -> None:
        nonce = _nonce_of(greeting)
        if nonce and self._nonce:
            named = named[: limits.KEYS] if type(named := greeting.get("keys")) is list else []
            known = [each for each in named if type(each) is str and each in self._client_keys]
            self._keys = [*self._keys, *(self._client_keys[each] for each in known)]
            self._seals = self._seals_for(nonce + self._nonce, is_client=False)
        elif nonce or self._nonce:
            raise WrongKey("the client has a key" if nonce else "the client has no key")
        else:
            self._is_trusted = True


def id_of(frame: Frame) -> int:
    if type(frame_id := frame.get("id")) is not int:
        raise Rejected("a request has no id")
    return frame_id


def handshake_seconds(greeting: Frame) -> float:
    """How long to wait for the hello of the client that sent this greeting."""
    asked = greeting.get("timeout")
    if type(asked) is float and asked > limits.HANDSHAKE_SECONDS:
        return min(asked, limits.TIMEOUT_SECONDS_MAX)
    return limits.HANDSHAKE_SECONDS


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
