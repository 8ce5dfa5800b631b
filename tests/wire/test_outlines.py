"""A polygon's outline as the body of a call."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from quadpeer import InvalidInput, limits
from quadpeer.wire import outlines

RINGS = st.lists(st.binary(min_size=64, max_size=96), min_size=1, max_size=3)


def test_the_format():
    a, b, c = b"a" * 64, b"b" * 80, b"c" * 64
    body = b"\1\0\0\0\x40" + a + b"\0\0\0\0\x50" + b + b"\1\0\0\0\x40" + c
    assert (outlines.to_body([[a, b], [c]]), outlines.from_body(body)) == (body, [[a, b], [c]])


@given(st.lists(RINGS, min_size=1, max_size=3))
def test_a_body_comes_back_whole_or_not_at_all(parts):
    body = outlines.to_body(parts)
    assert outlines.from_body(body) == parts
    for wrong in (body[:-1], body + b"\1", b"\0" + body[1:], body + b"\1\0\0\0\0"):
        with pytest.raises(InvalidInput):
            outlines.from_body(wrong)


def test_the_longest_polygon_within_the_limit_fits():
    triangles = [[bytes(64)]] * (limits.POLYGON_VERTICES // 3)
    assert len(outlines.to_body(triangles)) <= outlines.most_bytes()
