"""Authenticated encryption, with AES-256-GCM and HKDF from `cryptography`.

A cluster key never encrypts anything. Each sender draws a random 128-bit salt, derives a session
key from it, and counts its nonces from zero. So nonces are unique across peers and restarts with
no stored state, and a recipient can tell a repeat from its counter.
"""

import os
import struct
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar
from weakref import WeakValueDictionary

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from quadpeer import limits
from quadpeer.wire import SEALED, Rejected, Replayed, WrongKey

SALT_BYTES = 16
_NONCE_BYTES = 12
_SESSION_END = len(SEALED) + SALT_BYTES
_NONCE_END = _SESSION_END + _NONCE_BYTES
_head_and_counter = struct.Struct(f">{_SESSION_END}s4xQ").unpack_from
_LANES = 128
_NO_KEY = "the sender has no key, or is not a quadpeer"


def _derive(key: bytes, salt: bytes, purpose: bytes) -> AESGCM:
    return AESGCM(HKDF(SHA256(), 32, salt, b"quadpeer 1 " + purpose).derive(key))


class _Cipher:
    """One sender's session key. The peers of one process share it while any of them uses it."""

    _shared: ClassVar["WeakValueDictionary[tuple[bytes, bytes], _Cipher]"] = WeakValueDictionary()

    def __init__(self, key: bytes, head: bytes) -> None:
        self.key = key
        self.aead = _derive(key, head, b"datagram")

    @classmethod
    def of(cls, key: bytes, head: bytes) -> "_Cipher":
        return cls._shared.get((key, head)) or cls._shared.setdefault((key, head), cls(key, head))


@dataclass(slots=True)
class _Session:
    cipher: _Cipher
    # The replay window: the highest counter seen for each value of `counter % _LANES`. None is
    # accepted twice, and a late one is refused only if a later one in its lane came first.
    highest: "array[int]" = field(default_factory=lambda: array("Q", [0] * _LANES))


class DatagramSeal:
    """Seals with the first key, and opens with any."""

    def __init__(self, keys: Sequence[bytes]) -> None:
        self._sessions: dict[bytes, _Session] = {}
        self.use(keys)

    def use(self, keys: Sequence[bytes]) -> None:
        self._keys = keys
        self._sessions = {head: s for head, s in self._sessions.items() if s.cipher.key in keys}
        self.renew()

    def renew(self) -> None:
        """Draw a new salt, and so a new session key."""
        self._head = SEALED + os.urandom(SALT_BYTES)
        self._cipher = _Cipher.of(self._keys[0], self._head)
        self._counter = 0

    def seal(self, data: bytes) -> bytes:
        self._counter += 1
        nonce = self._counter.to_bytes(_NONCE_BYTES)
        return self._head + nonce + self._cipher.aead.encrypt(nonce, data, None)

    def open(self, datagram: bytes) -> bytes:
        try:
            head, counter = _head_and_counter(datagram)
        except struct.error:
            raise WrongKey(_NO_KEY) from None
        session = self._sessions.get(head) or self._new_session(datagram)
        nonce = datagram[_SESSION_END:_NONCE_END]
        try:
            data = session.cipher.aead.decrypt(nonce, datagram[_NONCE_END:], None)
        except InvalidTag:
            raise Rejected("the datagram was altered") from None
        highest, lane = session.highest, counter % _LANES
        if counter <= highest[lane]:
            raise Replayed("the datagram has been here before, or is far too late")
        highest[lane] = counter
        return data

    def _new_session(self, datagram: bytes) -> _Session:
        if not datagram.startswith(SEALED):
            raise WrongKey(_NO_KEY)
        head = datagram[:_SESSION_END]
        for key in self._keys:
            cipher = _Cipher.of(key, head)
            try:
                cipher.aead.decrypt(datagram[_SESSION_END:_NONCE_END], datagram[_NONCE_END:], None)
            except InvalidTag:
                continue
            if len(self._sessions) >= limits.SENDER_SESSIONS:
                del self._sessions[next(iter(self._sessions))]
            self._sessions[head] = _Session(cipher)
            return self._sessions[head]
        raise WrongKey("the sender has a key that this peer does not")


class StreamSeal:
    """Encryption for one end of a connection. Both ends contribute to the salt, so recorded frames
    cannot be replayed on another connection."""

    def __init__(self, key: bytes, salt: bytes, *, is_client: bool) -> None:
        self.key = key
        up, down = _derive(key, salt, b"from client"), _derive(key, salt, b"from peer")
        self._sending, self._receiving = (up, down) if is_client else (down, up)
        self._sent = self._received = 0

    def seal(self, data: bytes) -> bytes:
        self._sent += 1
        return self._sending.encrypt(self._sent.to_bytes(_NONCE_BYTES), data, None)

    def open(self, data: bytes) -> bytes | None:
        try:
            plain = self._receiving.decrypt((self._received + 1).to_bytes(_NONCE_BYTES), data, None)
        except InvalidTag:
            return None
        self._received += 1
        return plain
