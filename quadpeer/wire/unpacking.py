"""msgpack decoding with bounds on memory. Nothing else in quadpeer decodes msgpack.

The library allocates an array at its declared length before it reads an item, and nests 1,024 deep.
It limits that length only by the input's size, so n bytes of nested headers can ask for n * 8 kB.
"""

from typing import Any

from msgpack import StackError, Unpacker, unpackb

from quadpeer import limits
from quadpeer.limits import DATAGRAM_BYTES, DATAGRAM_ITEMS
from quadpeer.wire import Rejected

_TOO_DEEP = f"a frame is nested deeper than the limit of {limits.NESTING}"


def unpack_datagram(data: bytes) -> Any:
    """A datagram or a part of one, with arrays as tuples. It may raise anything.

    The bounds on size and length also bound the cost of nesting, so depth is not checked here.
    """
    if len(data) > DATAGRAM_BYTES:
        raise ValueError("longer than a datagram")
    return unpackb(data, use_list=False, max_array_len=DATAGRAM_ITEMS, max_map_len=DATAGRAM_ITEMS)


def unpack_frame(body: bytes) -> dict[str, Any]:
    try:
        # Skipping builds nothing, and fails unless every declared item is really there.
        dry_run = Unpacker(max_buffer_size=len(body))
        dry_run.feed(body)
        dry_run.skip()
        frame = unpackb(body, max_array_len=limits.FRAME_ITEMS, max_map_len=limits.FRAME_ITEMS)
    except StackError:
        raise Rejected(_TOO_DEEP) from None
    except Exception as error:  # msgpack raises more than its own exception types
        raise Rejected("a frame is not msgpack, or has too many items") from error
    if not isinstance(frame, dict):
        raise Rejected("a frame is not a map")
    layer: list[Any] = [*frame.values()]
    for _ in range(limits.NESTING):
        deeper, is_flat = [], True
        for value in layer:
            if (kind := type(value)) is dict or kind is list:
                deeper.extend(value.values() if kind is dict else value)
                is_flat = False
        if is_flat:
            return frame
        layer = deeper
    raise Rejected(_TOO_DEEP)
