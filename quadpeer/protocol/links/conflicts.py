"""Two live peers with one name and position. Linearize brings them together, as they have one key.

The one that has joined outranks one that has not, and otherwise the older one stays. They compare
how long each has run, never their clocks. A dead twin does not answer, so a restart is no clash.
"""

from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.events import Outranked, State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import IdentityClaim
from quadpeer.protocol.base.refs import Ref


def challenge(context: Context, twin: Ref) -> None:
    if context.state is not State.LEAVING and twin.address != context.me.address:
        joined = context.state is not State.JOINING
        context.send(twin, IdentityClaim(context.me, joined, context.now - context.started_at))


class IdentityConflicts(Mechanism):
    def __init__(self, context: Context) -> None:
        self._context = context

    def handlers(self) -> Handlers:
        return {IdentityClaim: self.on_claim}

    def on_claim(self, claim: IdentityClaim) -> None:
        context = self._context
        me, twin = context.me, claim.sender
        if twin.key != me.key or twin.incarnation == me.incarnation:
            return
        lead = context.now - context.started_at - claim.age
        if claim.joined == (context.state is State.JOINING):
            outranked = claim.joined
        elif abs(lead) > context.retry:
            outranked = lead < 0
        else:
            outranked = (
                twin.incarnation > me.incarnation
            )  # too close to tell from the message's delay
        if outranked:
            context.events.append(Outranked(twin))
        else:
            challenge(context, twin)
