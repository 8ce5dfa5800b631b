"""msgpack with bounds. Nothing else in quadpeer decodes it.

msgpack allocates an array at its declared length before it reads an item, and nests 1,024 deep. Its
own limit on that length is the input's size, so n bytes of nested headers can ask for 8 kB times n.
"""

from typing import Any

from msgpack import StackError, Unpacker, unpackb

from quadpeer import limits
from quadpeer.limits import DATAGRAM_BYTES, DATAGRAM_ITEMS
from quadpeer.wire import Rejected


def unpack_datagram(data: bytes) -> Any:
    """A datagram or a part of one, with arrays as tuples. It may raise anything.

    Size and length bound the nesting and its cost, so this hot path spends no pass on depth.
    """
    if len(data) > DATAGRAM_BYTES:
        raise ValueError("longer than a datagram")
    return unpackb(data, use_list=False, max_array_len=DATAGRAM_ITEMS, max_map_len=DATAGRAM_ITEMS)


def unpack_frame(body: bytes) -> dict[str, Any]:
    too_deep = f"a frame is nested deeper than the limit of {limits.NESTING}"
    try:
        # Skipping builds nothing, and fails unless every declared item is really there.
        dry_run = Unpacker(max_buffer_size=len(body))
        dry_run.feed(body)
        dry_run.skip()
        frame = unpackb(body, max_array_len=limits.FRAME_ITEMS, max_map_len=limits.FRAME_ITEMS)
    except StackError:
        raise Rejected(too_deep) from None
    except Exception as error:  # msgpack raises more than its own exception types
        raise Rejected("a frame is not msgpack, or has too many items") from error
    if not isinstance(frame, dict):
        raise Rejected("a frame is not a map")
    layer: list[Any] = [frame]
    for _ in range(limits.NESTING):
        children = (c for p in layer for c in (p.values() if isinstance(p, dict) else p))
        layer = [child for child in children if isinstance(child, dict | list)]
        if not layer:
            return frame
    raise Rejected(too_deep)
