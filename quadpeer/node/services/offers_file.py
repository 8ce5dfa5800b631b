"""Clients' offers and drains, kept in the state directory so that they last over a restart.

A client's offer has one form, on the wire and in the file, and one reader. That reader takes no
command, so neither a client nor this file can make the peer run one.
"""

import contextlib
import json
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from quadpeer import limits
from quadpeer.api.offers import InstanceId, check_reason, check_ttl
from quadpeer.errors import InvalidInput
from quadpeer.node.runtime.clocks import boot_id, seconds_since_boot
from quadpeer.node.services.checks import CheckOptions, parse_check
from quadpeer.node.services.registry import (
    EVERY_SERVICE,
    UNKNOWN_BASE,
    Base,
    Drain,
    Offered,
    Record,
    Registry,
)
from quadpeer.query.services import check_service

VERSION = 1
_DAMAGE = ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError
_FILE_BYTES = 4 << 20
_MOST_RECORDS = 2 * limits.INSTANCES  # those in use, and overrides that wait for their instances
_CHECK_KEYS = {"health", *CheckOptions.__annotations__}


def read_offer(given: Mapping[str, Any]) -> Offered:
    id = InstanceId.of(given.get("name"), given.get("host"), given.get("port"))
    check = given.get("check") or {}
    if type(check) is not dict or not check.keys() <= _CHECK_KEYS:
        raise InvalidInput(f"a check has only these settings: {', '.join(sorted(_CHECK_KEYS))}")
    options: Any = dict(check)
    health = options.pop("health", None)
    if not isinstance(health, str | None) or "handler" in given:
        raise InvalidInput("a client cannot install a command: put it in the peer's config file")
    ttl, parsed = check_ttl(given.get("ttl")), parse_check(health, id.port, options)
    lapses_at = ttl and time.monotonic() + ttl
    return Offered(id, given.get("weight", 1), parsed, None, None, ttl, lapses_at, check)


def load(path: Path) -> tuple[Registry, list[str]]:
    """What can be read of the file, and what is wrong with the rest. A file with any fault is also
    kept under another name, as the next save would lose the rest. Raises OSError."""
    try:
        with path.open("rb") as file:
            data = file.read(_FILE_BYTES)
    except (FileNotFoundError, NotADirectoryError):
        return Registry(), []
    registry, faults = decode(data)
    with contextlib.suppress(OSError):
        if faults:
            path.with_suffix(".damaged").write_bytes(data)
    return registry, faults


def decode(data: bytes) -> tuple[Registry, list[str]]:
    registry, faults = Registry(), []

    @contextlib.contextmanager
    def reading(what: str) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            faults.append(
                f"{what}: {error if isinstance(error, InvalidInput) else 'it is damaged'}"
            )

    with reading("the file"):
        content = dict(json.loads(data).items())
        with reading("the offers"):
            for number, record in enumerate(islice(content["offers"], _MOST_RECORDS), 1):
                with reading(f"offer {number}"):
                    registry.records.update(_read_record(record))
            if len(content["offers"]) > _MOST_RECORDS:
                raise InvalidInput(f"there are more than the limit of {limits.INSTANCES}")
        drains = sorted(content["drains"].items(), key=lambda each: each[0] != EVERY_SERVICE)
        for name, reason in drains[:_MOST_RECORDS]:
            with reading(f"the drain of {name!r:.80}"):
                key = name if name == EVERY_SERVICE else check_service(name)
                registry.drains[key] = Drain("", True)  # a bad reason must not end the drain
                by, at = map(check_reason, content.get("drainers", {}).get(name, (None, None)))
                reason = None if reason is None else check_reason(reason)
                registry.drains[key] = Drain(reason, True, by or None, at or None)
    return registry, faults


def _read_record(record: Mapping[str, Any]) -> dict[InstanceId, Record]:
    offered = read_offer(record)
    if offered.ttl:
        # The wall clock may have been stepped, so it is used only if the machine has restarted.
        is_same_boot = boot_id() and record.get("boot") == boot_id()
        now, end = (seconds_since_boot(), "uptime") if is_same_boot else (time.time(), "expires")
        if not (left := min(offered.ttl, record[end] - now)) > 0:
            return {}
        offered = replace(offered, lapses_at=time.monotonic() + left)
    base = record.get("overrides", UNKNOWN_BASE)
    return {offered.id: Record(None, offered, Base(*map(int, base)) if base else None)}


def encode(saved: Registry) -> str:
    offers = []
    for id, (_, offered, base) in saved.records.items():
        assert offered
        record = id._asdict() | {"weight": offered.weight, "check": offered.settings}
        if offered.lapses_at:
            left = offered.lapses_at - time.monotonic()
            record |= {"ttl": offered.ttl, "expires": time.time() + left}
            record |= {"boot": boot_id(), "uptime": seconds_since_boot() + left}
        offers.append(record if base == UNKNOWN_BASE else record | {"overrides": base})
    drains = {name: drain.reason for name, drain in saved.drains.items()}
    drainers = {name: (drain.by, drain.at) for name, drain in saved.drains.items()}
    content = {"version": VERSION, "offers": offers, "drains": drains, "drainers": drainers}
    return json.dumps(content, indent=1)
