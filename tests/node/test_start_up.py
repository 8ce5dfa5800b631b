"""A seed that others are already asking to join when it starts."""

import quadpeer
from quadpeer.node.transport.udp import UdpSocket
from tests.support import PERIOD, eventually, free_port


async def test_a_seed_may_gain_a_neighbour_while_its_socket_is_being_set_up(monkeypatch):
    address = f"127.0.0.1:{free_port()}"
    start = UdpSocket.start

    async def start_as_on_a_busy_machine(udp):
        await start(udp)
        await eventually(lambda: not udp.current.core.table.alone)

    async with quadpeer.Peer((0.1, 0.1), join=[address], period=PERIOD):
        monkeypatch.setattr(UdpSocket, "start", start_as_on_a_busy_machine)
        async with quadpeer.Peer((0.9, 0.9), listen=address, period=PERIOD) as seed:
            assert (await seed.status()).counters["internal_errors"] == 0
