"""Following gpsd: a mock for its odd reports and its faults, and a real one for a track."""

import asyncio
import contextlib
import functools
import json
import operator
import os
import re
import subprocess
import time
from random import Random

import pytest

import quadpeer
from quadpeer import limits
from quadpeer.node.gpsd import Gpsd, parse_report
from quadpeer.node.runtime.log import Log
from scripts.measure.resolvers import program
from tests.node.test_track import PARKED, noisy
from tests.support import PATIENCE, PERIOD, eventually, free_port, overlay


def tpv(**fields):
    return json.dumps({"class": "TPV", "mode": 3, "lat": 59.9, "lon": 10.7} | fields).encode()


NO_FIXES = [
    *(tpv(lat=zero, lon=zero) for zero in (0, 0.0, -0.0)),
    *(tpv(mode=mode) for mode in (0, 1, -3, True, "3", None, [3])),
    *(tpv(lat=lat) for lat in (90.1, -91, "59.9", None, True, float("nan"), 10**400, {})),
    *(tpv(lon=lon) for lon in (180.1, float("inf"), [10.7])),
    *(tpv(**{"class": kind}) for kind in ("GST", "AIS", "tpv", None, ["TPV"])),
    b'{"class":"TPV","mode":3,"lat":59.9}',
    b'{"class":"TPV","lat":59.9,"lon":10.7}',
    b'{"class":"TPV","mode":3,"lat":' + b"9" * 5000 + b',"lon":1}',
    *(b"", b"null", b"[1]", b"\xff\xfe\x00", b"$GPGGA,,,,", b"[" * 20_000, tpv()[:-1]),
]


def parse_fix(line):
    return (report := parse_report(line)) and report.fix


def test_only_a_tpv_report_with_a_mode_and_a_position_is_a_fix():
    assert [line[:80] for line in NO_FIXES if parse_fix(line)] == []
    assert parse_fix(tpv() + b"\r\n") == (59.9, 10.7)
    assert parse_fix(tpv(mode=2, lat=0, lon=1e-7)) == (0.0, 1e-7)
    assert parse_fix(tpv(lat=-90, lon=180)) == (-90.0, 180.0)


@contextlib.asynccontextmanager
async def listener(port=0):
    """Its port, and a queue of the connections that it accepts."""
    accepted, writers = asyncio.Queue(), []

    def accept(reader, writer):
        writers.append(writer)
        accepted.put_nowait((reader, writer))

    server = await asyncio.start_server(accept, "127.0.0.1", port)
    try:
        yield server.sockets[0].getsockname()[1], accepted
    finally:
        for each in (server, *writers):
            each.close()


@contextlib.asynccontextmanager
async def running(coroutine):
    task = asyncio.create_task(coroutine)
    try:
        yield
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


@contextlib.asynccontextmanager
async def following(port, host="127.0.0.1", on_fix=None, device=None):
    fixes = []
    gpsd = Gpsd((host, port), on_fix or fixes.append, Log(), device)
    async with running(gpsd.run()):
        yield gpsd, fixes


async def test_it_asks_to_watch_and_skips_what_is_no_fix():
    async with listener() as (port, accepted), following(port, "localhost") as (gpsd, fixes):
        reader, writer = await accepted.get()
        assert await reader.readline() == b'?WATCH={"enable":true,"json":true};\n'
        assert gpsd.problem == f"no fix from gpsd at localhost:{port} yet"
        writer.write(b"\r\n".join([*NO_FIXES, tpv(lat=1), b""]))
        assert await eventually(lambda: fixes) == [(1, 10.7)]
        assert gpsd.problem is None


async def test_a_fix_expires_and_a_gpsd_that_still_answers_is_kept(monkeypatch, caplog):
    monkeypatch.setattr(limits, "GPSD_FIX_SECONDS", 0.5)
    caplog.set_level("INFO")
    async with listener() as (port, accepted), following(port) as (gpsd, fixes):
        reader, writer = await accepted.get()
        writer.write(tpv() + b"\n")
        await reader.readline()
        for _ in range(3):
            assert await reader.readline() == b"?VERSION;\n"
            writer.write(b'{"class":"VERSION"}\n')
        caplog.clear()
        assert re.fullmatch(rf"no fix from gpsd at 127.0.0.1:{port} for \d+ s", gpsd.problem)
        writer.write(tpv() + b"\n" + tpv() + b"\n")
        await eventually(lambda: len(fixes) == 3)
        assert caplog.text.count("gpsd has a fix") == 1
        assert accepted.empty()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda writer: writer.close(), "it closed the connection"),
        (lambda writer: writer.write(b"x" * 70_000), "it sent a line over the limit of 65,536"),
        (lambda writer: None, "it does not answer"),
    ],
    ids=["closed", "endless line", "frozen"],
)
async def test_it_connects_afresh_and_logs_the_cause_once(monkeypatch, caplog, fault, cause):
    if cause == "it does not answer":
        monkeypatch.setattr(limits, "GPSD_FIX_SECONDS", 0.1)
    async with listener() as (port, accepted), following(port) as (gpsd, fixes):
        for _ in range(2):
            reader, writer = await accepted.get()
            await reader.readline()
            fault(writer)
        _, writer = await accepted.get()
        assert cause in gpsd.problem
        assert caplog.text.count(cause) == 1
        writer.write(tpv() + b"\n")
        await eventually(lambda: fixes)


async def test_it_waits_for_a_gpsd_that_starts_later():
    port = free_port()
    async with following(port) as (gpsd, fixes):
        await eventually(lambda: gpsd.problem.endswith("yet: connection refused"))
        async with listener(port) as (_, accepted):
            (await accepted.get())[1].write(tpv() + b"\n")
            await eventually(lambda: fixes)


async def test_a_name_that_does_not_resolve_is_the_cause(monkeypatch):
    def fail(*_, **__):
        raise OSError

    monkeypatch.setattr("socket.getaddrinfo", fail)
    async with following(1, "receiver.invalid") as (gpsd, _):
        await eventually(lambda: "the name receiver.invalid does not resolve" in gpsd.problem)


async def test_a_fix_that_is_refused_does_not_count():
    def refuse(_):
        raise quadpeer.InvalidInput("it is outside the space")

    async with listener() as (port, accepted), following(port, on_fix=refuse) as (gpsd, _):
        (await accepted.get())[1].write(tpv() + b"\n")
        await eventually(lambda: "its fix was refused: it is outside the space" in gpsd.problem)


@pytest.mark.parametrize(
    ("device", "followed"), [(None, [1, 3, 5, 7]), ("/dev/b", [2, 4, 5, 7]), ("/dev/a", [1, 3, 6])]
)
@pytest.mark.parametrize("lost", [{"mode": 1}, {"lat": 0, "lon": 0}])
async def test_one_receiver_is_followed_until_it_loses_its_fix(device, followed, lost):
    lines = [tpv(device=f"/dev/{name}", lat=n) for n, name in enumerate("ababbab", 1)]
    lines.insert(4, tpv(device="/dev/a", **lost))
    async with listener() as (port, accepted), following(port, device=device) as (_, fixes):
        (await accepted.get())[1].write(b"\n".join([*lines, b""]))
        await eventually(lambda: len(fixes) >= len(followed))
        assert [lat for lat, _ in fixes] == followed


async def test_a_receiver_that_falls_silent_gives_way_to_another(monkeypatch):
    monkeypatch.setattr(limits, "GPSD_FIX_SECONDS", 0.2)
    async with listener() as (port, accepted), following(port) as (_, fixes):
        _, writer = await accepted.get()
        writer.write(tpv(device="/dev/a", lat=1) + b"\n")
        await eventually(lambda: writer.write(tpv(device="/dev/b") + b"\n") or len(fixes) > 1)
        assert fixes[:2] == [(1, 10.7), (59.9, 10.7)]


async def test_a_device_that_is_not_there_is_named_beside_one_that_is():
    async with listener() as (port, accepted), following(port, device="/dev/x") as (gpsd, _):
        (await accepted.get())[1].write(tpv(device="/dev/a") + b"\n")
        await eventually(lambda: "/dev/x has none, but '/dev/a' has" in gpsd.problem)
    with pytest.raises(quadpeer.InvalidInput, match="give --gpsd too"):
        quadpeer.Peer((0, 0), space="geo", gpsd_device="/dev/x")


async def test_the_reports_of_one_second_are_one_fix():
    lines = [tpv(time="1"), tpv(time="1"), tpv(time="2"), tpv(lat=1), b""]
    async with listener() as (port, accepted), following(port) as (_, fixes):
        (await accepted.get())[1].write(b"\n".join(lines))
        await eventually(lambda: (1, 10.7) in fixes)
        assert len(fixes) == 3


@pytest.mark.parametrize("slack", [0, "150m"])
async def test_a_slack_of_0_is_warned_of(slack, caplog):
    async with quadpeer.Peer((0, 0), space="geo", slack=slack, gpsd=f"127.0.0.1:{free_port()}"):
        assert ("--slack 150m" in caplog.text) == (not slack)


def nmea(fix, second):
    """What a receiver in the north-eastern quarter of the world says in one second."""
    lat, lon = (f"{int(d):0{n}}{d % 1 * 60:07.4f}" for d, n in zip(fix, (2, 3), strict=True))
    clock, date = time.strftime("%H%M%S.00 %d%m%y", time.gmtime(second)).split()
    sentences = [
        f"GPGGA,{clock},{lat},N,{lon},E,1,08,0.9,20.0,M,40.0,M,,",
        f"GPRMC,{clock},A,{lat},N,{lon},E,10.0,45.0,{date},,,A",
    ]
    sums = [functools.reduce(operator.xor, sentence.encode()) for sentence in sentences]
    return "".join(f"${s}*{n:02X}\r\n" for s, n in zip(sentences, sums, strict=True)).encode()


@contextlib.asynccontextmanager
async def real_gpsd():
    """Its port, and a function that reports a position to it until a condition holds."""
    # As root, gpsd hands its time to the machine's NTP daemon in shared memory, and it tells
    # D-Bus of each fix. It gets to do neither.
    is_root = os.name == "posix" and os.geteuid() == 0
    apart = ["unshare", "--ipc"] if is_root else []
    if not program("gpsd") or (apart and subprocess.run([*apart, "true"]).returncode):
        pytest.skip("gpsd is not installed, or cannot be kept apart from the machine")
    environment = os.environ | {"DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={os.devnull}"}
    port, now = free_port(), int(time.time())
    async with listener() as (receiver_port, accepted):
        options = "-N", "-b", "-S", str(port), f"tcp://127.0.0.1:{receiver_port}"
        process = await asyncio.create_subprocess_exec(
            *apart, program("gpsd"), *options, env=environment
        )
        receiver = None

        async def report(fix, until):
            nonlocal receiver
            receiver = receiver or (await accepted.get())[1]

            def once_more():
                nonlocal now
                receiver.write(nmea(fix, now := now + 1))
                return until()

            await eventually(once_more)

        try:
            yield port, report
        finally:
            process.terminate()
            await process.wait()


@pytest.mark.parametrize("slack", [0, "150m"])
async def test_a_van_that_is_parked_behind_a_real_gpsd_stays_put(slack, seed=1):
    rng, fixes, settings = Random(seed), [], {"space": "geo", "slack": slack, "period": PERIOD}
    async with (
        real_gpsd() as (port, report),
        following(port, on_fix=fixes.append),
        quadpeer.Peer(PARKED, gpsd=f"127.0.0.1:{port}", **settings) as van,
    ):
        for count in range(40):
            await report(noisy(rng, PARKED), lambda count=count: len(fixes) > count)
        assert len(set(fixes)) > 10 and (await van.status()).gpsd is None
        assert not van._node.incarnations.current.core.moving.has_moved


TRACK = [(59.9, 10.7), (59.91, 10.72), (59.95, 10.8)]


async def test_a_peer_follows_a_real_gpsd_that_replays_a_track_and_goes_silent(monkeypatch):
    monkeypatch.setattr(limits, "GPSD_FIX_SECONDS", 0.5)
    async with real_gpsd() as (port, report), overlay([(48.9, 2.4)], space="geo") as (other,):
        settings = {"space": "geo", "period": PERIOD, "join": [other.address]}
        async with quadpeer.Peer((0, 0), name="van", gpsd=f"127.0.0.1:{port}", **settings) as van:

            async def problem():
                return (await van.status()).gpsd

            async def is_at(fix):
                found = await other.within(fix, "1m", name="van", timeout=PATIENCE)
                return len(found.peers) == 1

            async def follows(fix):
                return await is_at(fix) and not await problem()

            for fix in TRACK:
                await report(fix, functools.partial(follows, fix))
            assert f"no fix from gpsd at 127.0.0.1:{port} for" in await eventually(problem)
            assert await is_at(TRACK[-1])
            await report(TRACK[0], functools.partial(follows, TRACK[0]))
