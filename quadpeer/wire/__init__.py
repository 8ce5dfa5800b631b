"""Bytes to messages and back: msgpack, validation, framing and encryption. See
docs/internals/wire.md."""

VERSION = 1

# 0xc1 is the one byte that msgpack never uses.
SEALED = b"\xc1\x01"
# A test of whether UDP gets through, and its reply. They need no key or cluster name.
UDP_TEST = b"\xc1?"
UDP_TEST_REPLY = b"\xc1!"


class Rejected(Exception):
    """The other side sent something unusable. `counter` is the metric that counts it."""

    counter = "malformed"


class Foreign(Rejected):
    """It belongs to another cluster, space or wire version."""

    counter = "foreign"


class WrongKey(Rejected):
    counter = "wrong_key"


class Replayed(Rejected):
    counter = "replayed"


class Misaddressed(Rejected):
    """It is for another incarnation, such as the one that had this address before."""

    counter = "misaddressed"

    def __init__(self, recipient: int) -> None:
        super().__init__("it is for an earlier peer at this address")
        self.recipient = recipient
