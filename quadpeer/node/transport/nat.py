"""Noticing NAT between a joiner and its seed, from either end.

Answers go to the address that a peer advertises, and never to a datagram's source. So a joiner
behind NAT is heard, but hears nothing. The two addresses also differ on a machine with several,
where all is well, so the difference counts only while join requests go unanswered.
"""

from ipaddress import ip_address

from quadpeer import limits
from quadpeer.api.addresses import Address, format_address
from quadpeer.node.runtime.log import Log
from quadpeer.protocol.base.messages import JoinRequest

SEE_THE_DOCS = "see docs/guide/nat.md"

_REQUESTS_TO_WARN = 3


def unmapped(host: str) -> str:
    """A socket that takes both IP versions shows an IPv4 source in the form of IPv6."""
    return str(getattr(ip_address(host), "ipv4_mapped", None) or host)


def hint_for_a_joiner(own: Address, seed: Address, source: Address | None) -> str | None:
    """Return a hint about NAT for a joiner that gets no answer, if the addresses suggest one.

    `source` is the address at which the seed sees the joiner, if the seed reports that.
    """
    if source is None:
        is_likely = not ip_address(own[0]).is_global and ip_address(seed[0]).is_global
        evidence = "the seed's address is public" if is_likely else None
    else:
        seen = unmapped(source[0])
        is_hidden = seen != own[0] and not ip_address(seen).is_loopback
        evidence = f"the seed sees it at {seen}" if is_hidden else None
    if evidence is None:
        return None
    return f"this peer may be behind NAT, as it advertises {format_address(own)} and {evidence}"


class NatDetector:
    """Runs at a seed, and warns of a joiner that keeps asking from another address than it
    advertises.
    """

    def __init__(self, log: Log) -> None:
        self._log = log
        self._repeats: dict[int, int] = {}  # by incarnation

    def note(self, request: JoinRequest, source: Address) -> None:
        peer, source = request.sender, (unmapped(source[0]), source[1])
        repeats = self._repeats.pop(peer.incarnation, 0) + 1
        if not request.again or source == peer.address:
            return
        self._repeats[peer.incarnation] = repeats
        if len(self._repeats) > limits.SEEDS:
            del self._repeats[next(iter(self._repeats))]
        if repeats == _REQUESTS_TO_WARN:
            cause = (
                f"it advertises {format_address(peer.address)}, but sends from {source[0]}, and "
                f"hears no answer: {SEE_THE_DOCS}"
            )
            self._log.recurring("a peer may be behind NAT", cause, name=peer.name)
