"""Start files: what they put into the peers, the forms that they take, and what is refused."""

import pytest

from quadpeer import InvalidInput
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base.messages import Linearize
from quadpeer.protocol.core import Core
from quadpeer.sim import simulate, starts
from quadpeer.sim.placement import sites_for
from quadpeer.sim.runs.trace import TracedNetwork
from quadpeer.sim.start_file import StartFile, peers_of

GRAPH = "from,to,as\na,b,left\na,c,right\nb,c,quad\nc,d\n"
EDGES = [("a", "b", "left"), ("a", "c", "right"), ("b", "c", "quad"), ("c", "d", "message")]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "graph.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return save


def test_each_row_sets_its_variable_or_fills_a_channel(saved):
    space = parse_space("unit")
    network = TracedNetwork(space, 1, Core)
    a, b, c, d = hosts = [network.add(site) for site in sites_for(space, "abcd", 1)]
    starts.start_named(saved(GRAPH + "b,c,quad\n"), "abcd")(network, hosts)
    assert a.core.table.neighbours == [b.ref, c.ref]
    assert list(b.core.table.quad.values()) == [c.ref]
    assert network.placed == [(c, Linearize(d.ref))]
    assert d.core.table.routes() == []


@pytest.mark.parametrize("protocol", ["paper", "fast"])
def test_the_peers_of_the_file_become_legitimate(saved, protocol):
    figures = simulate(start=saved(GRAPH + "d,d,left\nd,d,quad\n"), protocol=protocol)
    assert (figures.peers, figures.passed) == (4, True)


@pytest.mark.parametrize(
    "content",
    [
        GRAPH.replace("\n", "\r\n").encode("utf-8-sig"),
        GRAPH.replace(",", "\t").encode("utf-16"),
        "sep=;\n" + GRAPH.replace(",", ";"),
        GRAPH.replace(",", "  "),
        "Edges from a to d\n\n" + GRAPH + ",,\n# The end\n",
        'To,"FROM", As ,note\nb,a,Left,x\n"c" , "a" ,right\nc,b,quad\nd,c,,why not',
    ],
)
def test_a_file_is_read_as_editors_and_spreadsheets_save_it(saved, content):
    assert [edge[:3] for edge in StartFile.read(saved(content)).edges] == EDGES


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("from,to\na,b\nc,d\n", "line 3: the start is not weakly connected: .* 'a' to 'c', 'd'"),
        ("from,to\na,b\nb,c\n", "not weakly connected: no path joins 'a' to 'd'"),
        (GRAPH + "a,zed\n", "line 6: unknown peer 'zed'; the peers are 'a', 'b', 'c', 'd'"),
        (GRAPH + "a,d,left\n", "line 6: 'a' has only one left, and line 2 made it 'b'"),
        (GRAPH + "a,d,up\n", "line 6: `as` must be left, right, quad or message, not 'up'"),
        (GRAPH + "a,\n", "line 6: the name under `to` is empty"),
        (GRAPH + "a,\x1b[2J\n", "line 6: .* has a control character"),
        (GRAPH + "a,b,left,c\n", "line 6: there are 4 cells"),
        (GRAPH + '"a,b\n', "line 6: a quote"),
        (GRAPH.replace(",as", ",kind"), "line 2: the column 'kind' holds kinds of edges"),
        ("from,to,to\n", "line 1: there are two columns named to"),
        ("from,to\n", "no edges follow the header"),
        ("a,b\n", "there is no header"),
    ],
)
def test_a_bad_start_is_refused_with_its_line(saved, content, complaint):
    with pytest.raises(InvalidInput, match=f"graph.csv: .*{complaint}"):
        starts.start_named(saved(content), "abcd")


def test_a_name_that_two_peers_have_is_refused(saved):
    with pytest.raises(InvalidInput, match="line 2: 2 peers are named 'b'"):
        starts.start_named(saved(GRAPH), "abbcd")


def test_a_word_is_a_kind_or_gets_the_list_of_kinds():
    assert starts.start_named("corrupt", []) is starts.corrupt
    with pytest.raises(InvalidInput, match="neither a file nor one of star, random"):
        starts.start_named("corupt", [])


def test_a_file_names_the_peers_unless_they_are_numbered(saved):
    own = StartFile.read(saved(GRAPH))
    assert peers_of(own, None, 9) == peers_of(own, 4, 9) == ["a", "b", "c", "d"]
    assert peers_of(own, 5, 9) == 5
    assert peers_of(StartFile.read(saved("from,to\np0,p1\np1,q2\n")), 3, 9) == 3
    assert peers_of("star", None, 9) == 9
