"""Released and new peers in one overlay, asked by the clients of both."""

from itertools import product

import pytest

from scripts.measure.release import RELEASES
from tests.compatibility.mixed import Mixed, altered, listed, only
from tests.support import wait_for

TIMING = "quadpeer.protocol.base.timing"
CACHES = {"role": "cache"}


def is_cache(member):
    return member.tags["role"] == "cache"


def written(position):
    return ",".join(map(str, position))


def by_library(overlay, side, asked):
    def ask(method, *arguments, **options):
        if method == "tags":
            return {"tags": overlay.client(side, asked, "update_tags", *arguments, **options)}
        return overlay.client(side, asked, method, *arguments, **options)

    return ask


def by_command(overlay, side, asked):
    def ask(method, *arguments, **options):
        words = [written(a) if isinstance(a, tuple) else a for a in arguments]
        for name, value in options.items():
            flag = {"k": "-k", "tags": "--tag"}.get(name, f"--{name}")
            if isinstance(value, dict):
                (value,) = map("=".join, value.items())
            words += [flag] if value is True else [flag, value]
        return overlay.command(side, asked, method, *words)

    return ask


def put_released_queries(overlay, asked, ask):
    centre, truth = overlay.somewhere(), overlay.brute_force
    target = overlay.rng.choice(overlay.members[:-2])
    found = ask("search", target.position, trace=True)
    assert (found["peer"]["name"], found["peer"]["tags"]) == (target.name, target.tags)
    assert (found["path"][0]["name"], found["path"][-1]["name"]) == (asked.name, target.name)

    assert listed(ask("nearest", centre)) == truth(centre, 1)
    assert listed(ask("nearest", centre, k=5)) == truth(centre, 5)
    assert listed(ask("nearest", centre, k=2, tags=CACHES)) == truth(centre, 2, passes=is_cache)
    assert listed(ask("within", centre, radius=0.4)) == truth(centre, radius=0.4)
    assert listed(ask("within", box=f"0,0:{written(centre)}")) == truth(
        passes=lambda member: all(
            x <= high for x, high in zip(member.position, centre, strict=True)
        )
    )
    assert listed(ask("peers")) == truth()

    for options, due in (
        ({}, truth(target.position, 1)),
        ({"radius": 0.5}, truth(target.position, radius=0.5)),
    ):
        payload = f"job {overlay.rng.random()}"
        assert listed(ask("send", target.position, payload, **options), "acknowledged") == due
        assert overlay.recipients(payload) == sorted(due)

    assert ask("status")["self"]["address"] == asked.address
    asked.tags["turn"] = turn = str(overlay.rng.random())
    assert ask("tags", set={"turn": turn}) == {"tags": asked.tags}
    assert listed(ask("peers", tags={"turn": turn})) == [asked.name]


def never_give_up_on_silence(side):
    """A question that a released peer had dropped would now stay unanswered, however fast the
    machine. So a complete answer shows that no timeout was waited out."""
    side.set_constants(TIMING, SILENT_SUBQUERIES=10**9, SILENT_ROUTED_SUBQUERIES=10**9)


def dropped(overlay, side):
    causes = "malformed", "foreign", "wrong_key"
    return sum(overlay.counted(side, f"datagrams_{cause}") for cause in causes)


@pytest.mark.parametrize(
    ("key", "seeded_by"),
    [("key", "release"), pytest.param("no key", "tree", marks=pytest.mark.slow)],
)
def test_each_client_gets_exact_answers_from_each_peer(old, new, key, seeded_by, tmp_path):
    sides = (old, new) if seeded_by == "release" else (new, old)
    key_file = str(tmp_path / "key") if key == "key" else None
    if key_file:
        assert sides[0].command("keygen", key_file)[0] == 0
    never_give_up_on_silence(new)
    overlay = Mixed(sides, 8, f"{key} {seeded_by}", key_file)

    for side, asked in product(sides, overlay.members):
        print(f"the library of {side} asks {asked.name} of {asked.side}")
        put_released_queries(overlay, asked, by_library(overlay, side, asked))
    for side, asked in product(sides, overlay.members[1:3]):
        print(f"the commands of {side} ask {asked.name} of {asked.side}")
        put_released_queries(overlay, asked, by_command(overlay, side, asked))
        assert overlay.command(side, asked, "check", "--expect", 8)["legitimate"]

    for side in sides:
        assert dropped(overlay, side) == overlay.counted(side, "internal_errors") == 0


@pytest.mark.slow
def test_all_versions_share_one_overlay(installed, side, new):
    never_give_up_on_silence(new)
    overlay = Mixed((*(side(installed(number)) for number in RELEASES), new), 12, seed=1)
    for client, asked in product(overlay.sides, overlay.members[:3]):
        put_released_queries(overlay, asked, by_library(overlay, client, asked))
    for each in overlay.sides:
        assert dropped(overlay, each) == overlay.counted(each, "internal_errors") == 0


@only("0.1.0")
def test_a_question_that_is_sent_to_a_released_peer_would_show(old, side, tree, tmp_path):
    edit = "protocol/queries/subqueries.py", "peer.edition >= INSTANCES_EDITION", "True"
    careless = side(altered(tree, tmp_path, edit))
    never_give_up_on_silence(careless)
    overlay = Mixed((old, careless), 4, seed=1)
    asked, target = overlay.of(careless)[0], overlay.of(old)[0]
    wait_for(lambda: not asked.call("nearest", target.position, timeout=0.3)["complete"])
    wait_for(lambda: dropped(overlay, old))


@pytest.mark.slow
def test_peers_leave_and_overlays_merge_across_versions(old, new):
    overlay, other = Mixed((old, new), 6, seed=1), Mixed((new, old), 2, seed=2, prefix="q")
    for side in old, new:
        leaver = overlay.of(new if side is old else old)[-1]
        overlay.command(side, leaver, "leave")
        overlay.members.remove(leaver)
    overlay.command(new, overlay.of(old)[0], "join", other.members[0].address)
    overlay.members += other.members
    overlay.settle()
    for asked in overlay.members:
        assert listed(asked.call("peers")) == overlay.brute_force()


@pytest.mark.slow
def test_new_filters_are_exact_among_released_peers(old, new):
    never_give_up_on_silence(new)
    new.set_constants(TIMING, WIDE_AREA_SECONDS=0)  # so that areas are handed on, as over distance
    overlay = Mixed((old, new), 40, seed=1)
    truth = overlay.brute_force
    for asked in overlay.of(new):
        ask, centre = by_library(overlay, new, asked), overlay.somewhere()
        named = overlay.rng.choice(overlay.of(old)).name
        assert listed(ask("peers", where="role=cache,zone notin (a)")) == truth(
            passes=lambda member: is_cache(member) and member.tags["zone"] != "a"
        )
        assert listed(ask("nearest", centre, name=named)) == [named]
        assert listed(ask("nearest", centre, k=6, radius=0.2)) == truth(centre, 6, 0.2)
        assert listed(ask("nearest", "here", k=3, others=True)) == truth(
            asked.position, 3, passes=lambda member, asked=asked: member is not asked
        )
        assert listed(ask("send", centre, asked.name, name=named), "acknowledged") == [named]
        assert overlay.recipients(asked.name) == [named]
    assert dropped(overlay, old) == 0


@pytest.mark.slow
@only("0.1.0", "0.2.0")
def test_a_released_peer_is_given_no_comparison(old, new):
    never_give_up_on_silence(new)
    new.set_constants(TIMING, WIDE_AREA_SECONDS=0)
    overlay = Mixed((old, new), 16, seed=1)
    for cores, member in enumerate(overlay.members):
        member.call("update_tags", {"cores": str(cores)})
    passes, where = overlay.members[5:12].__contains__, "cores>4,cores<12"
    for asked in overlay.of(new):
        centre = overlay.somewhere()
        assert listed(asked.call("peers", where=where)) == overlay.brute_force(passes=passes)
        nearest = asked.call("nearest", centre, where=where)
        assert listed(nearest) == overlay.brute_force(centre, 1, passes=passes)
    assert dropped(overlay, old) == 0
    released = overlay.of(old)[0].address
    for words in ["peers"], ["request", "web"], ["watch", "0.5,0.5", "--radius=1"]:
        status, _, errors = new.command(*words, "--where", where, "--via", released)
        assert status == 1 and f"{released} is too old" in errors, errors


@pytest.mark.slow
def test_a_released_peer_hides_no_service(old, new):
    overlay = Mixed((old, new), 20, seed=1)
    members = overlay.of(new)
    for member in members:  # each is the only one with its service, wherever it is in the tree
        member.call("offer", member.name, port=80)
    for member in members[::3]:
        member.call("offer", "web", port=80)

    def finds_all(asked):
        centre = overlay.somewhere()
        return all(
            listed(asked.call("nearest", centre, service=member.name)) == [member.name]
            for member in members
        ) and listed(asked.call("nearest", centre, 2, service="web")) == overlay.brute_force(
            centre, 2, passes=lambda member: member in members[::3]
        )

    # The index has two periods to learn of a service, and must then keep it.
    wait_for(lambda: all(map(finds_all, members)))
    sent = overlay.counted(old, "datagrams_sent")
    wait_for(lambda: overlay.counted(old, "datagrams_sent") > sent + 200)
    assert all(map(finds_all, members))
    members[1].call("withdraw", members[1].name)
    for asked, service in product(members, ["absent", members[1].name]):
        assert listed(asked.call("peers", service=service)) == []
    assert dropped(overlay, old) == 0


def test_released_peers_find_a_peer_where_it_has_moved(old, new):
    overlay = Mixed((old, new), 6, seed=1)
    mover, there = overlay.of(new)[0], overlay.somewhere()
    mover.call("move", there)
    for asked in overlay.members:
        assert sorted(listed(asked.call("peers"))) == overlay.brute_force()
        (found,) = asked.call("within", there, 0)["peers"]
        assert (found["name"], found["position"]) == (mover.name, list(there))
    overlay.settle()


NEW_OPTIONS = [
    *(
        [*query, *option]
        for query in (
            ["nearest", "0.5,0.5"],
            ["within", "0.5,0.5", "--radius=1"],
            ["peers"],
            ["send", "0.5,0.5", "job"],
        )
        for option in (["--where=gpu"], ["--name=p01"], ["--others"], ["--service=web"])
    ),
    ["nearest", "0.5,0.5", "--radius=0.01"],
    ["search", "here"],
    ["nearest", "here"],
    ["within", "here", "--radius=1"],
    ["send", "here", "job"],
    ["request", "web", "job"],
    ["request", "web", "job", "--all"],
    ["move", "0.5,0.5"],
    ["watch", "0.5,0.5", "--radius=1"],
]


@only("0.1.0")
def test_a_new_option_through_a_released_peer_is_refused_by_name(old, new):
    overlay = Mixed((old, new), 2, seed=1)
    (asked,) = overlay.of(old)
    for words in NEW_OPTIONS:
        status, output, errors = new.command(*words, "--via", asked.address)
        assert (status, output) == (1, ""), words
        assert f"{asked.address} is too old" in errors, words
    refusal = overlay.client(new, asked, "peers", where="gpu")
    assert refusal["error"] == "Refused"
    assert f"{asked.address} is too old for where" in refusal["message"]
    assert overlay.recipients("job") == []


@only("0.3.0")
def test_a_released_peer_is_told_why_it_cannot_join_paper_peers(release, tree, daemon, old):
    paper = daemon(tree, "--at=0.1,0.1", "--protocol=paper")
    status, _, errors = old.command("join", paper, "--via", daemon(release, "--at=0.9,0.9"))
    assert status and "runs the protocol 'paper'" in errors
