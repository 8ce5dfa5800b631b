"""What people type, and what it must mean."""

import asyncio

import aiohttp
import pytest
from click.testing import CliRunner

import quadpeer
from quadpeer.api.key_file import write_new_key
from quadpeer.cli.commands import quadpeer as commands
from quadpeer.web.server import serve
from tests.support import overlay


def parsed(line):
    name, *words = line.split()
    return commands.get_command(None, name).make_context(name, words).params


async def run(*words):
    def invoke():
        return CliRunner().invoke(commands, [*map(str, words)], standalone_mode=False)

    result = await asyncio.to_thread(invoke)
    assert result.exception is None, result.exception
    return result


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("nearest 51.5, -0.1 -k 3", {"position": "51.5,-0.1", "k": 3}),
        ("nearest -k 3 -51.5 -0.1", {"position": "-51.5,-0.1", "k": 3}),
        ("search 51.5 , -0.1", {"position": "51.5,-0.1"}),
        ("search 0.1, 0.2, 0.3", {"position": "0.1,0.2,0.3"}),
        ("move 51°30'N 0°6'W", {"position": "51°30'N 0°6'W"}),
        ("send 51.5N 0.1W 7", {"position": "51.5N 0.1W", "text": "7"}),
        ("send 51.5, -0.1 7", {"position": "51.5,-0.1", "text": "7"}),
        ("send 0.5 7", {"position": "0.5", "text": "7"}),
        ("send 0.5,0.5 ,5", {"position": "0.5,0.5", "text": ",5"}),
        ("send 0.5,0.5 --id 1, 5", {"payload_id": "1,", "text": "5"}),
        ("within --box 0, 0:1, 1", {"box": "0,0:1,1"}),
        ("request echo --near 51.5, -0.1 5", {"near": "51.5,-0.1", "text": "5"}),
        ("run --at 51.5, -0.1 --period 500ms", {"at": "51.5,-0.1", "period": 0.5}),
        ("run --gpsd --space geo", {"gpsd": "127.0.0.1", "space": "geo"}),
        ("run --gpsd host:2948", {"gpsd": "host:2948"}),
        ("check --timeout 2s --wait 1m", {"timeout": 2, "wait": 60}),
        ("check --timeout 1e1 --wait 1.5S", {"timeout": 10, "wait": 1.5}),
    ],
)
def test_words_are_read_as_they_were_meant(line, expected):
    assert parsed(line).items() >= expected.items()


async def test_help_and_version_are_commands():
    assert (await run("version")).stdout == f"quadpeer {quadpeer.__version__}\n"
    assert "Machines that find each other" in (await run("help")).stdout
    assert "nearest [OPTIONS] POS" in (await run("help", "nearest")).stdout


async def test_a_client_takes_a_bare_port_or_the_daemons_file(tmp_path):
    write_new_key(key := tmp_path / "cluster.key")
    async with overlay([(0.1, 0.1)], cluster="edge", key_file=key) as (peer,):
        port = peer.address.rpartition(":")[2]
        (config := tmp_path / "peer.toml").write_text(
            f'at = "0.1,0.1"\nlisten = "0.0.0.0:{port}"\ncluster = "edge"\nkey-file = "cluster.key"'
        )
        assert "p0" in (await run("peers", "--config", config)).stdout
        assert "p0" in (await run("peers", "--via", port, "--key-file", key)).stdout
        with pytest.raises(AssertionError, match="belongs to the cluster 'edge'"):
            await run("peers", "--config", config, "--cluster", "other")


async def test_a_likely_mistake_gets_the_same_result_and_a_hint():
    async with (
        overlay([(0, 0), (0.1, 0.1)], space="geo") as (peer, _),
        serve("0", lambda: peer) as url,
        aiohttp.ClientSession() as session,
    ):
        near = await run("within", "0,0", "--radius", 50, "--via", peer.address)
        assert "p1" not in near.stdout and "--radius 50 is in metres" in near.stderr
        assert not (await run("within", "0,0", "--radius", "50km", "--via", peer.address)).stderr
        negated = await run("peers", "--tag", "role!=cache", "--via", peer.address)
        assert not negated.stdout and "use --where" in negated.stderr
        answer = await (await session.get(f"{url}v1/peers?tags=a=b")).json()
        assert len(answer["peers"]) == 2
        assert answer["hint"] == "the unknown parameter 'tags' was ignored (did you mean 'tag'?)"
        assert "hint" not in await (await session.get(f"{url}v1/peers?tag=a=b")).json()


async def test_results_and_event_streams_behave_as_python_users_expect():
    with pytest.raises(quadpeer.QuadpeerError, match="async with"):
        await quadpeer.Peer((0.1, 0.1), period="500ms").nearest("here")
    async with overlay([(0.1, 0.1)]) as (peer,), quadpeer.connect(peer.address) as client:
        everyone, no_one = await client.peers(), await client.peers(name="other")
        assert (len(everyone), list(everyone), everyone[0]) == (
            1,
            everyone.peers,
            everyone.peers[0],
        )
        assert len(no_one) == 0 and no_one
        for source in (peer, client):
            source.events().close()
            waiting = asyncio.ensure_future(anext(stream := source.events(), "ended"))
            await client.status()
            stream.close()
            assert await waiting == "ended"
            await stream.aclose()
