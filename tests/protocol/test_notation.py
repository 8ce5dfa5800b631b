"""The words in which traces show messages and events."""

from quadpeer.protocol import notation
from quadpeer.protocol.base import events
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.base.refs import Ref

ADDRESS = ("10.0.0.1", 7420)
PEER = Ref(1, 1, "a", (0.0, 0.0), ADDRESS)


def test_a_wrapped_message_goes_under_its_own_name():
    wrapped = m.Relay(1, ADDRESS, m.Envelope(1, PEER, m.Linearize(PEER)))
    assert notation.kind_of(wrapped) == "Linearize"
    assert notation.describe(wrapped) == "Relay([Linearize(a)])"
    assert notation.HIDDEN_KINDS < notation.MESSAGE_KINDS


def test_a_payload_is_never_shown():
    deliver = m.Deliver(1, PEER, 1, 0.0, b"secret")
    assert notation.describe(m.Relay(1, ADDRESS, deliver)) == "Relay(Deliver)"
    assert notation.describe_event(events.PayloadReceived(PEER, b"secret")) is None


def test_a_name_cannot_steer_the_terminal():
    odd = Ref(1, 1, "\x1b[2J\n", (0.0, 0.0), ADDRESS)
    assert notation.describe(m.Linearize(odd)) == r"Linearize(\x1b[2J\n)"
    assert notation.describe_event(events.EdgeChanged("left", None, odd)).isprintable()
