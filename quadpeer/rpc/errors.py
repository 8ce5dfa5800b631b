"""Special cases of the public errors, and how an error travels in a frame."""

from quadpeer.errors import Overloaded, QuadpeerError, Refused, Unreachable
from quadpeer.query.values import inert
from quadpeer.wire.channel import Frame


class TcpBlocked(Unreachable):
    """A peer is there, but only UDP reaches it."""


class KeyRefused(Refused):
    """A peer is there, but it has none of the caller's keys."""


class NotSent(Unreachable):
    """The connection closed before the server took the call, so it is safe to make it again."""


class Lost(Unreachable):
    """The connection closed while a query or a control was under way, which may have run."""


class AtCapacity(Overloaded):
    """Every slot of the handler is taken. One can be reserved."""


class WasDeclined(Overloaded):
    """The handler raised `Declined`."""


_ERRORS = {error.__name__: error for error in QuadpeerError.__subclasses__()}
_CASES = {error.__name__: error for error in (AtCapacity, WasDeclined)}


def error_frame(call_id: int, error: QuadpeerError) -> Frame:
    """A special case goes under the name of its public base class, which every release knows."""
    names = (kind.__name__ for kind in type(error).__mro__ if kind.__name__ in _ERRORS)
    frame = {"id": call_id, "error": next(names, "QuadpeerError"), "message": str(error)}
    return frame | {"case": case} if (case := type(error).__name__) in _CASES else frame


def error_in(frame: Frame) -> QuadpeerError:
    kind = _CASES.get(str(frame.get("case"))) or _ERRORS.get(str(frame["error"]), QuadpeerError)
    return kind(inert(str(frame.get("message"))))
