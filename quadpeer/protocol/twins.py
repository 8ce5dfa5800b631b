"""Two live peers with one name and position. Linearize brings them together, as they have one key.

The one that has joined outranks one that has not, and otherwise the older one stays. They compare
how long each has run, never their clocks. A dead twin does not answer, so a restart is no clash.
"""

from quadpeer.protocol.context import Context
from quadpeer.protocol.events import Outranked, State
from quadpeer.protocol.messages import Twin
from quadpeer.protocol.refs import Ref


def challenge(context: Context, twin: Ref) -> None:
    if context.state is not State.LEAVING and twin.address != context.me.address:
        joined = context.state is not State.JOINING
        context.send(twin, Twin(context.me, joined, context.now - context.started_at))


def on_twin(context: Context, claim: Twin) -> None:
    me, twin = context.me, claim.sender
    if twin.key != me.key or twin.instance == me.instance:
        return
    lead = context.now - context.started_at - claim.age
    if claim.joined == (context.state is State.JOINING):
        outranked = claim.joined
    elif abs(lead) > context.retry:
        outranked = lead < 0
    else:
        outranked = twin.instance > me.instance  # too close to tell from the message's delay
    if outranked:
        context.events.append(Outranked(twin))
    else:
        challenge(context, twin)
