"""A released peer knows neither `trace` nor `scramble`, and the error says which peer it is."""

import pytest

import quadpeer
from tests.support import PATIENCE, cli, cli_json


@pytest.mark.slow
def test_a_trace_names_the_released_peer_and_goes_on(release, daemon, run_peer, spawn):
    old = daemon(release, "--name=old", "--at=0.2,0.2")
    new = run_peer("new", "0.8,0.8", "--join", old).address
    cli_json("check", "--via", new, "--expect", 2, "--wait", PATIENCE)
    refusal = f"old cannot be traced: the peer at {old} is too old for trace"
    alone = cli("trace", "--via", old)
    assert alone.returncode == 1 and refusal in alone.stderr
    trace = spawn("trace", "--via", old, "--all")
    trace.wait_for(refusal)
    trace.wait_for("new <- old")


async def test_a_released_peer_is_too_old_to_scramble(release, daemon):
    old = daemon(release, "--at=0.2,0.2")
    async with quadpeer.connect(old) as client:
        with pytest.raises(quadpeer.Refused, match=f"{old} is too old for scramble"):
            await client.call_at(old, {"op": "scramble", "step": "pause"})
