"""Every exception that quadpeer raises on purpose. Each message is one line, fit for a user."""


class QuadpeerError(Exception):
    """Base of all quadpeer's errors."""


class InvalidInput(QuadpeerError, ValueError):
    """The caller's mistake: a wrong position, address, option or file."""


class Unreachable(QuadpeerError):
    """A peer cannot be reached, or has stopped."""


class QueryTimeout(QuadpeerError, TimeoutError):
    """The overlay gave no answer in time."""


class Refused(QuadpeerError):
    """The other side has another cluster name, space, key or wire version."""


class Overloaded(QuadpeerError):
    """A limit on work in flight was reached. Trying again later is safe."""


class DuplicatePeer(QuadpeerError):
    """A live peer already has this name and position."""


class ListenError(QuadpeerError):
    """The address to listen on is taken, or does not belong to this machine."""


class NoSuchService(QuadpeerError):
    """The service has no healthy instance, or for a request none with a handler. So none ran."""


class Declined(QuadpeerError):
    """For a handler to raise when it has done nothing, so that another instance may be asked.

    No caller gets it, so a handler cannot pass it on by accident from a request of its own.
    """


class RequestFailed(QuadpeerError):
    """The handler ran, and raised an error or gave a reply that cannot be sent."""


def paper_lacks(feature: str) -> str:
    """Why a peer that runs the paper's literal rules refuses something."""
    return f"the paper's protocol has no {feature}: run the peers without --protocol paper"
