"""The peers that this one should be in an overlay with, and that refuse it.

A datagram with another key, cluster, space, slack, protocol or wire version is dropped with no
answer. So an address whose join request goes unanswered is asked over TCP, where a refusal comes
with its reason. One that refuses is asked again, ever more rarely, until it no longer does.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple

from quadpeer import limits
from quadpeer.api.addresses import Address, format_address, parse_address
from quadpeer.errors import Refused
from quadpeer.geometry.spaces import parse_space
from quadpeer.node.runtime.log import Log
from quadpeer.node.runtime.shared import Shared

_EXAMINED_AT_ONCE = 8
_PAUSE_PERIODS_MAX = 32
_URGENT_PAUSE_PERIODS_MAX = 4


class Hello(NamedTuple):
    advertised: Address
    # This is the address from which the other peer saw the connection come. Release 0.2.0 does not
    # report it.
    source: Address | None


async def examine(address: Address, keys: Sequence[bytes], shared: Shared, timeout: float) -> Hello:
    """Raises `Refused` if the peer there cannot be in one overlay with this one."""
    connection = await shared.credentials(keys).open(
        address, timeout, source=True, protocol=shared.protocol
    )
    connection.close()
    hello, name = connection.hello, format_address(address)
    if (protocol := hello.get("protocol", "fast")) != shared.protocol:
        raise Refused(
            f"{name} runs the protocol {protocol!r:.20} and this peer runs {shared.protocol!r}, "
            "but all peers of an overlay need the same --protocol"
        )
    space = parse_space(hello["space"], hello["dimensions"], hello.get("slack", 0.0))
    if str(space) != str(ours := shared.space):
        raise Refused(f"{name} uses the space {space}, not {ours}")
    if space.slack_text != ours.slack_text:
        age = "" if hello.get("edition") else ", and is too old for any other"
        raise Refused(
            f"{name} has a slack of {space.slack_text}{age}; this peer has "
            f"{ours.slack_text}, and all peers of an overlay need the same --slack"
        )
    source = parse_address(hello["source"]) if "source" in hello else None
    return Hello(parse_address(hello["address"]), source)


@dataclass(slots=True)
class _Doubt:
    pause: float
    due: float
    refusal: str | None = None
    logged_as: str = ""


class Refusals:
    """The addresses that have not answered a join request, and the reason of each that refuses.

    An instance is true while it holds any such address.
    """

    def __init__(self, period: float, log: Log) -> None:
        self._period = period
        self._log = log
        self._doubts: dict[Address, _Doubt] = {}
        self._accepting: dict[Address, Address] = {}  # with the address that each advertises

    def __bool__(self) -> bool:
        return bool(self._doubts)

    @property
    def reasons(self) -> dict[Address, str]:
        return {address: each.refusal for address, each in self._doubts.items() if each.refusal}

    def problem(
        self, seeds: Collection[Address], evicted: Collection[Address], known: int
    ) -> str | None:
        """Return the refusal that keeps this peer out of its overlay, if there is one.

        A refusal does not say which of the two peers is misconfigured, and a problem fails the
        readiness probe. So a peer that has neighbours (`known` is their number) reports one only if
        its seed refuses it, or if more of its former neighbours refuse it than it has left.
        """
        reasons = self.reasons
        if not reasons or (known and any(seed in self._accepting for seed in seeds)):
            return None
        if seed := next((seed for seed in seeds if seed in reasons), None):
            return f"its seed cannot be joined: {reasons[seed]}" if known else reasons[seed]
        if len(former := [address for address in reasons if address in evicted]) > known:
            return reasons[former[0]]
        return None if known else next(iter(reasons.values()))

    def doubt(self, address: Address) -> None:
        """Schedule an examination of `address` in one period. An answer from there cancels it."""
        if address not in self._doubts and len(self._doubts) < limits.SEEDS:
            self._doubts[address] = _Doubt(self._period, monotonic() + self._period)

    def hasten(self) -> None:
        for doubt in self._doubts.values():
            doubt.pause, doubt.due = self._period, monotonic()

    def due(self) -> list[Address]:
        now, doubts = monotonic(), self._doubts
        due = [address for address, doubt in doubts.items() if doubt.due <= now]
        return sorted(due, key=lambda address: doubts[address].due)[:_EXAMINED_AT_ONCE]

    def advertised_by(self, address: Address) -> Address:
        """A peer may be reached at another address than the one that it advertises."""
        return self._accepting.get(address, address)

    def answered(self, advertised: Address) -> None:
        """A datagram has come from the peer that advertises this address."""
        for address in list(self._doubts):
            if advertised in (address, self._accepting.get(address)):
                self.accepted(address, advertised)

    def accepted(self, address: Address, advertised: Address) -> None:
        self.forget(address)
        self._accepting[address] = advertised
        if len(self._accepting) > limits.SEEDS:
            del self._accepting[next(iter(self._accepting))]

    def refused(self, address: Address, reason: str, event: str, *, is_urgent: bool) -> None:
        """Record and log a refusal, with `event` as the log's message.

        `is_urgent` means that the refusal keeps this peer from being ready, and so the address is
        examined again sooner.
        """
        if (doubt := self._doubts.get(address)) is None:  # It has answered meanwhile.
            return
        self._accepting.pop(address, None)
        if doubt.refusal and (doubt.logged_as, doubt.refusal) != (event, reason):
            self._log.end(doubt.logged_as, doubt.refusal)
        self._log.recurring(event, reason)
        doubt.refusal, doubt.logged_as = reason, event
        longest = _URGENT_PAUSE_PERIODS_MAX if is_urgent else _PAUSE_PERIODS_MAX
        doubt.pause = min(2 * doubt.pause, longest * self._period)
        doubt.due = monotonic() + doubt.pause

    def forget(self, address: Address) -> None:
        self._accepting.pop(address, None)
        if (doubt := self._doubts.pop(address, None)) and doubt.refusal:
            self._log.end(doubt.logged_as, doubt.refusal)
