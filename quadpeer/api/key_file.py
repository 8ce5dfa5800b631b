"""Key files: one base64 key a line. The first encrypts what is sent, and all are accepted."""

import base64
import codecs
import os

from quadpeer import limits
from quadpeer.errors import InvalidInput

_KEY_BYTES = 32
_FILE_BYTES = 1 << 16


def read_keys(path: str | os.PathLike[str] | None) -> tuple[bytes, ...]:
    if path is None:
        return ()
    try:
        with open(path, "rb") as file:
            data = file.read(_FILE_BYTES)
    except OSError as error:
        raise InvalidInput(f"cannot read the key file {path}: {error.strerror}") from None
    except ValueError:
        raise InvalidInput(f"cannot read the key file {path!r}: not a valid path") from None
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    keys = []
    for number, line in enumerate(
        data.decode("utf-16" if is_utf16 else "utf-8-sig", "replace").splitlines(), 1
    ):
        if text := line.partition("#")[0].strip():
            keys.append(_decode(text, f"line {number} of the key file {path}"))
    if not 1 <= len(keys) <= limits.KEYS:
        raise InvalidInput(
            f"the key file {path} has {len(keys)} keys, and must have 1 to {limits.KEYS}"
        )
    return tuple(keys)


def _decode(text: str, place: str) -> bytes:
    try:
        key = base64.b64decode(text, validate=True)
    except ValueError:
        key = b""
    if len(key) != _KEY_BYTES:
        # The text is not quoted: it may be most of a secret.
        raise InvalidInput(f"{place} is not a key: make one with `quadpeer keygen`")
    return key


def write_new_key(path: str | os.PathLike[str]) -> None:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with open(descriptor, "wb") as file:
            file.write(base64.b64encode(os.urandom(_KEY_BYTES)) + b"\n")
    except FileExistsError:
        raise InvalidInput(f"{path} already exists, and a key is never overwritten") from None
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}") from None
