"""Clients' offers and drains, kept in the state directory so that they last over a restart.

A client's offer has one form, on the wire and in the file, and one reader. That reader takes no
command, so neither a client nor this file can make the peer run one.
"""

import contextlib
import json
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from quadpeer.api.off_loop import off_loop
from quadpeer.api.offers import InstanceId, check_reason, check_ttl
from quadpeer.errors import InvalidInput
from quadpeer.node.runtime.files import write_atomically
from quadpeer.node.runtime.log import Log
from quadpeer.node.services.checks import CheckOptions, parse_check
from quadpeer.node.services.offers import Offered
from quadpeer.node.services.registry import EVERY_SERVICE, Drain, Registration, Registry
from quadpeer.query.services import check_service

VERSION = 1
FILE_NAME = "offers.json"
DAMAGE = ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError
_FILE_BYTES = 1 << 20
_CHECK_KEYS = {"health", *CheckOptions.__annotations__}


def read_offer(given: Mapping[str, Any]) -> Registration:
    id = InstanceId.of(given.get("name"), given.get("host"), given.get("port"))
    check = given.get("check") or {}
    if type(check) is not dict or not check.keys() <= _CHECK_KEYS:
        raise InvalidInput(f"a check has only these settings: {', '.join(sorted(_CHECK_KEYS))}")
    options: Any = dict(check)
    health = options.pop("health", None)
    if not isinstance(health, str | None) or "handler" in given:
        raise InvalidInput("a client cannot install a command: put it in the peer's config file")
    offered = Offered(id, given.get("weight", 1), parse_check(health, id.port, options))
    ttl = check_ttl(given.get("ttl"))
    return Registration(offered, ttl, ttl and time.monotonic() + ttl, check)


def decode(data: bytes) -> Registry:
    """Raises one of DAMAGE if the file is damaged."""
    content, registry = json.loads(data), Registry()
    for record in content["offers"]:
        entry = read_offer(record)
        if entry.ttl:  # a clock that was set back must not lengthen it
            left = min(entry.ttl, record["expires"] - time.time())
            if not left > 0:
                continue
            entry = entry._replace(lapses_at=time.monotonic() + left)
        registry.clients[entry.offered.id] = entry
    for name, reason in content["drains"].items():
        key = name if name == EVERY_SERVICE else check_service(name)
        registry.drains[key] = Drain(
            None if reason is None else check_reason(reason), is_by_a_client=True
        )
    return registry


def encode(registry: Registry) -> str:
    offers = []
    for id, (offered, ttl, lapses_at, check) in registry.clients.items():
        record = id._asdict() | {"weight": offered.weight, "check": check}
        if lapses_at:
            record |= {"ttl": ttl, "expires": time.time() + lapses_at - time.monotonic()}
        offers.append(record)
    drains = {name: d.reason for name, d in registry.drains.items() if d.is_by_a_client}
    return json.dumps({"version": VERSION, "offers": offers, "drains": drains}, indent=1)


class OffersFile:
    def __init__(self, directory: str | os.PathLike[str], log: Log) -> None:
        self._path = Path(directory, FILE_NAME)
        self._log = log
        self._read_error: OSError | None = None

    async def load(self) -> Registry:
        return await off_loop(self._load, self._load)

    async def save(self, registry: Registry) -> None:
        """Returns once the disk has it. Raises OSError."""
        if self._read_error:  # writing would lose what the file holds
            raise self._read_error
        text = encode(registry)
        await off_loop(object(), lambda: write_atomically(self._path, text))

    def _load(self) -> Registry:
        try:
            with self._path.open("rb") as file:
                return decode(file.read(_FILE_BYTES))
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            self._read_error = error
            self._warn(error.strerror)
        except DAMAGE:
            aside = self._path.with_suffix(".damaged")
            with contextlib.suppress(OSError):
                self._path.replace(aside)
            self._warn(f"the file is damaged, and was moved to {aside.name}")
        return Registry()

    def _warn(self, cause: str | None) -> None:
        self._log.warning("saved offers and drains are ignored", path=str(self._path), cause=cause)
