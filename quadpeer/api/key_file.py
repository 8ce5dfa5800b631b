"""The two files of keys. Errors name a line and never quote it, as it may hold most of a secret.

A key file has one base64 key a line. The first encrypts what is sent, and all are accepted. A file
of client keys has one line for each client: `NAME ROLE KEY`.
"""

import base64
import codecs
import os
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from quadpeer import limits
from quadpeer.errors import InvalidInput

FilePath: TypeAlias = str | os.PathLike[str]

ROLES = "read", "request", "admin"  # each may do all that those before it may

_KEY_BYTES = 32
_FILE_BYTES = 1 << 20
_CLIENT_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._@-]{0,39}")  # so that no key is a valid name
_NAME_RULE = "up to 40 letters, digits and the signs . _ @ -"


class ClientKey(NamedTuple):
    name: str
    role: str
    key: bytes

    def line(self) -> str:
        return f"{self.name} {self.role} {base64.b64encode(self.key).decode()}"


def read_keys(path: FilePath | None) -> tuple[bytes, ...]:
    if path is None:
        return ()
    keys = []
    for number, line in _lines(_read(path, "the key file")):
        if (key := _decode(line)) is None:
            raise InvalidInput(
                f"line {number} of the key file {path} is not a key: "
                "make one with `quadpeer keygen`"
            )
        keys.append(key)
    if not 1 <= len(keys) <= limits.KEYS:
        raise InvalidInput(
            f"the key file {path} has {len(keys)} keys, and must have 1 to {limits.KEYS}"
        )
    return tuple(keys)


def read_client_keys(path: FilePath | None, cluster_keys: tuple[bytes, ...]) -> list[ClientKey]:
    if path is None:
        return []
    data = _read(path, "the file of client keys")
    try:
        return parse_client_keys(data, cluster_keys)
    except InvalidInput as error:
        raise InvalidInput(f"the file of client keys {path}: {error}") from None


def parse_client_keys(data: bytes, cluster_keys: tuple[bytes, ...] = ()) -> list[ClientKey]:
    """One name may have several lines, as while its key is replaced."""
    clients: list[ClientKey] = []
    lines_of_keys: dict[bytes, int] = {}
    for number, line in _lines(data):
        try:
            client = _parse_client(line)
            if client.key in cluster_keys:
                raise InvalidInput("this is a key of the cluster, which no role can limit")
            if lines_of_keys.setdefault(client.key, number) != number:
                raise InvalidInput(f"line {lines_of_keys[client.key]} has the same key")
            if len(clients) == limits.CLIENT_KEYS:
                raise InvalidInput(f"there are more clients than the limit of {len(clients)}")
        except InvalidInput as error:
            raise InvalidInput(f"line {number}: {error}") from None
        clients.append(client)
    return clients


def check_client_name(name: str) -> str:
    if not _CLIENT_NAME.fullmatch(name):
        raise InvalidInput(f"a client's name must be {_NAME_RULE}")
    return name


def write_new_key(path: FilePath) -> bytes:
    key = os.urandom(_KEY_BYTES)
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with open(descriptor, "wb") as file:
            file.write(base64.b64encode(key) + b"\n")
    except FileExistsError:
        raise InvalidInput(f"{path} already exists, and a key is never overwritten") from None
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}") from None
    return key


def _parse_client(line: str) -> ClientKey:
    if len(words := line.split()) != len(ClientKey._fields):
        raise InvalidInput("write NAME ROLE KEY, as `quadpeer keygen --client` prints it")
    name, role, key = check_client_name(words[0]), words[1].lower(), _decode(words[2])
    if role not in ROLES:
        raise InvalidInput(f"the role must be one of {', '.join(ROLES)}")
    if key is None:
        raise InvalidInput("its third word is not a key")
    return ClientKey(name, role, key)


def _read(path: FilePath, what: str) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(_FILE_BYTES + 1)
    except OSError as error:
        raise InvalidInput(f"cannot read {what} {path}: {error.strerror}") from None
    except ValueError:
        raise InvalidInput(f"cannot read {what} {path!r}: not a valid path") from None
    if len(data) > _FILE_BYTES:
        raise InvalidInput(f"{what} {path} is larger than {_FILE_BYTES >> 20} MiB")
    return data


def _lines(data: bytes) -> Iterator[tuple[int, str]]:
    """Those that are not blank, with their numbers and without their comments."""
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_utf16 else "utf-8", "replace").removesuffix("\x1a")
    # Not `splitlines`, which also ends a comment at signs that an editor does not show as a break.
    for number, line in enumerate(re.split(r"\r\r\n|\r\n?|\n", text), 1):
        # Files that were joined with `cat` may have a byte-order mark on any line.
        if content := line.partition("#")[0].lstrip("\ufeff").strip():
            yield number, content


def _decode(text: str) -> bytes | None:
    try:
        key = base64.b64decode(text, validate=True)
    except ValueError:
        return None
    return key if len(key) == _KEY_BYTES else None
