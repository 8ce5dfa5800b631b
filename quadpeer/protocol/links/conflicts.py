"""Identity conflicts: deciding which of two live peers with the same name and position must stop.

They have the same key, so BuildList brings them together, and they exchange IdentityClaims. A peer
that has joined wins over one that has not, and otherwise the older one wins. They compare how long
each has run, never their clocks. A dead peer sends no claim, so a restart is no conflict.
"""

from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.events import Outranked, State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import IdentityClaim
from quadpeer.protocol.base.refs import Ref


def challenge(context: Context, other: Ref) -> None:
    """Tell a peer that has this one's key how long this one has run."""
    if context.state is not State.LEAVING and other.address != context.me.address:
        joined = context.state is not State.JOINING
        context.send(other, IdentityClaim(context.me, joined, context.now - context.started_at))


class IdentityConflicts(Mechanism):
    def __init__(self, context: Context) -> None:
        self._context = context

    def handlers(self) -> Handlers:
        return {IdentityClaim: self.on_claim}

    def on_claim(self, claim: IdentityClaim) -> None:
        context = self._context
        me, other = context.me, claim.sender
        if other.key != me.key or other.incarnation == me.incarnation:
            return
        older_by = context.now - context.started_at - claim.age
        if claim.joined == (context.state is State.JOINING):
            outranked = claim.joined
        elif abs(older_by) > context.retry:
            outranked = older_by < 0
        else:  # the ages differ by less than the message's delay, so break the tie
            outranked = other.incarnation > me.incarnation
        if outranked:
            context.events.append(Outranked(other))
        else:
            challenge(context, other)
