"""A host that vanishes without closing its connections, with the real limits."""

import signal
import socket
import time

from tests.support import PATIENCE, QUADPEER, wait_for

WITHIN = 15


def open_map(host, ip, port):
    stream = host.call(lambda: socket.create_connection((ip, port), PATIENCE))
    stream.sendall(b"GET /v1/map HTTP/1.0\r\n\r\n")
    return stream


def read_until(stream, text):
    said = b""
    while text not in said:
        data = stream.recv(1 << 16)
        assert data, said
        said += data


def test_both_ends_notice_and_the_clients_come_back(lan):
    server, desk = lan.hosts(["server", "desk"])
    # The viewer comes over IPv4, which [::] must serve too.
    peer = server.run_peer("0.5,0.5", "--http", "[::]:8420")
    options = "--via", peer.address, "--key-file", lan.key_file, "--timeout", 60
    watch = desk.start(*QUADPEER, "watch", "--json", *options)
    live_map = desk.start(*QUADPEER, "map", "--http", 8421, *options)
    server.ask(lambda client: client.send((0.5, 0.5), "before"))
    watch.wait_for("before")
    live_map.wait_for("The live map is at")

    with open_map(desk, server.ip, 8420) as far, open_map(desk, "127.0.0.1", 8421) as near:
        for stream in far, near:
            read_until(stream, b'"peers"')
        lan.switch.sh("ip link set port1 nomaster")
        vanished_at = time.monotonic()
        # An event on its way stops TCP's keep-alive on the watch's connection.
        server.ask(lambda client: client.send((0.5, 0.5), "lost"))

        watch.wait_for('"disconnected"')
        read_until(near, b'"error"')
        wait_for(lambda: not server.sh(f"ss -Htn state established dst {desk.ip}"))
        assert time.monotonic() - vanished_at < WITHIN
        wait_for(lambda: peer.stderr.count("the client has vanished") == 2)

        peer.stop(signal.SIGKILL)
        assert server.run_peer("0.5,0.5").address == server.address
        lan.switch.sh("ip link set port1 master lan")
        watch.wait_for('"reconnected"')
        server.ask(lambda client: client.send((0.5, 0.5), "after"))
        watch.wait_for("after")
        read_until(near, b'"peers"')
    assert "Traceback" not in watch.stderr + live_map.stderr + peer.stderr
