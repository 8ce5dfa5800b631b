"""The rules for names, tags and payloads, the same for a user's input and for the wire."""

import re
from collections.abc import Iterable, Mapping

from quadpeer import limits
from quadpeer.errors import InvalidInput

# Controls, line breaks, direction overrides and surrogates. `str.isprintable` would not do: it
# depends on Python's Unicode version, and peers must agree.
_NOT_TEXT = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def check_text(text: object, what: str) -> str:
    if not isinstance(text, str):
        raise InvalidInput(f"{what} must be text, not {type(text).__name__}")
    if _NOT_TEXT.search(text):
        raise InvalidInput(f"{what} {text!r:.80} has a control character")
    return text


def check_name(name: object, what: str = "the name") -> str:
    text = check_text(name, what)
    if not text.strip():
        raise InvalidInput(f"{what} is empty")
    if (size := len(text.encode())) > limits.NAME_BYTES:
        raise InvalidInput(
            f"{what} {text!r:.80} has {size} bytes, and the limit is {limits.NAME_BYTES}"
        )
    return text


def check_tags(tags: object) -> dict[str, str]:
    if not isinstance(tags, Mapping):
        raise InvalidInput(f"tags must map text to text, and {tags!r:.80} does not")
    if len(tags) > limits.TAG_COUNT:
        raise InvalidInput(f"there are {len(tags)} tags, and the limit is {limits.TAG_COUNT}")
    size = 0
    for key, value in tags.items():
        if not check_text(key, "a tag's key") or "=" in key:
            raise InvalidInput(f"the tag key {key!r:.80} must not be empty or contain '='")
        size += len(key.encode()) + len(check_text(value, f"the tag {key!r:.40}").encode())
    if size > limits.TAG_BYTES:
        raise InvalidInput(f"the tags have {size} bytes, and the limit is {limits.TAG_BYTES}")
    return dict(tags)


def parse_tags(pairs: Iterable[str]) -> dict[str, str]:
    tags: dict[str, str] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InvalidInput(f"the tag {pair!r:.80} has no '=': write KEY=VALUE")
        if tags.setdefault(key, value) != value:
            raise InvalidInput(f"the tag {key!r:.80} is given twice, with different values")
    return tags


def check_payload(payload: object) -> bytes:
    if isinstance(payload, str):
        payload = payload.encode(errors="surrogatepass")
    if not isinstance(payload, bytes | bytearray | memoryview):
        raise InvalidInput(f"a payload must be bytes or text, not {type(payload).__name__}")
    data = bytes(payload)
    if len(data) > limits.PAYLOAD_BYTES:
        raise InvalidInput(
            f"the payload has {len(data)} bytes, and the limit is {limits.PAYLOAD_BYTES}"
        )
    return data


def inert(text: str) -> str:
    """Text that cannot steer a terminal or break a log line."""
    return _NOT_TEXT.sub(lambda found: ascii(found[0])[1:-1], text)
