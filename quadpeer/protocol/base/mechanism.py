"""The one interface through which a mechanism plugs into the core."""

from collections.abc import Callable
from typing import Any, TypeAlias

Handlers: TypeAlias = dict[type, Callable[[Any], None]]


class Mechanism:
    """A state machine. It reads the time from its `Context`, and puts its effects there."""

    def handlers(self) -> Handlers:
        """Its handler for each kind of message. A mechanism plugged in later overrides it."""
        return {}

    def tick(self) -> None:
        """Once a period: repeat what may have been lost, and repair its own state (invariant 4)."""

    def poll(self) -> None:
        """Act on what is due, and use `Context.wake_by` for the rest. It may be called any time."""
