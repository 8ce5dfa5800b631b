"""`quadpeer simulate`: start files, traces, sweeps, the plot and the progress line."""

import contextlib
import json
import os
import re
import signal
import subprocess
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from quadpeer import InvalidInput, sim
from quadpeer.cli.shell import progress
from quadpeer.cli.trying import simulate as command
from tests.support import ENVIRONMENT, PATIENCE, QUADPEER, cli, cli_json

SVG = "{http://www.w3.org/2000/svg}"


@pytest.fixture
def graph(tmp_path):
    path = tmp_path / "graph.csv"
    path.write_text("from,to,as\na,b,left\nb,c\nc,d,quad\n")
    return path


@pytest.fixture
def invoke(monkeypatch):
    """The command in this process, which is quicker, and must keep its garbage collector."""
    monkeypatch.setattr(command, "gc", SimpleNamespace(disable=bool, freeze=bool))

    def invoke(*words):
        return CliRunner().invoke(command.simulate, list(map(str, words)), catch_exceptions=False)

    return invoke


def test_a_trace_goes_from_the_files_graph_to_the_legitimate_state(invoke, graph):
    text = invoke("--protocol", "paper", "--start", graph, "--trace").stdout
    start, steps, end, search = re.split("^# .*\n", text, flags=re.MULTILINE)[1:]
    assert "a  ready  left=b right=- Q={}" in start
    assert "b has Linearize(c) in its channel" in start
    for step in ("ListTimeout", "QuadTimeout", r"-> \w  Linearize\(", "QLinearize", "quad: - =>"):
        assert re.search(step, steps), step
    assert "Search" not in steps
    assert end.count("left=-") == end.count("right=-") == 1
    assert "Search(from" in search and "Found(" in search


def test_with_json_the_trace_goes_to_standard_error(invoke, graph):
    result = invoke("--start", graph, "--trace", "--json")
    figures = json.loads(result.stdout)
    assert (figures["peers"], figures["start"]) == (4, str(graph))
    assert "Linearize" in result.stderr


def test_a_start_file_takes_its_positions_from_a_site_file(invoke, graph, tmp_path):
    sites = tmp_path / "sites.csv"
    sites.write_text("name,x,y\na,.1,.1\nb,.1,.9\nc,.9,.1\nd,.9,.9\n")
    result = invoke("--from", sites, "--space", "unit", "--start", graph, "--json")
    assert json.loads(result.stdout)["depth"] == 2
    with pytest.raises(InvalidInput, match="line 4: unknown peer 'd'"):
        invoke("--from", sites, "--peers", "3,4", "--start", graph)


def test_a_sweep_gives_the_runs_that_are_made_singly(invoke, tmp_path):
    plot = tmp_path / "hops.svg"
    options = ["--protocol", "paper", "--seed", 5]
    sweep = cli_json("simulate", "--peers", "8,4", "--seeds", 2, "--plot", plot, *options)
    assert list(sweep) == ["runs"]
    assert [(r["peers"], r["seed"]) for r in sweep["runs"]] == [(4, 5), (4, 6), (8, 5), (8, 6)]
    single = json.loads(invoke("--peers", 8, "--json", *options).stdout)
    assert sweep["runs"][2] == single
    library = sim.simulate(8, protocol="paper", seed=5)
    assert single["hops"] == {str(hops): count for hops, count in library.hops.items()}

    picture = ElementTree.parse(plot)
    assert {"4", "8", "log₂ n"} <= {text.text for text in picture.iter(f"{SVG}text")}
    dots = list(picture.iter(f"{SVG}circle"))
    assert [dot[0].text for dot in dots[:4]] == [
        f"{run['peers']} peers: {run['hops_mean']:g}" for run in sweep["runs"]
    ]
    heights = [-float(dot.get("cy")) for dot in dots[:4]]
    means = [run["hops_mean"] for run in sweep["runs"]]
    assert heights.index(max(heights)) == means.index(max(means))


def test_a_run_that_misses_the_limit_fails_the_sweep(tmp_path):
    plot = tmp_path / "hops.svg"
    options = ["--protocol", "paper", "--limit", 0.5, "--plot", plot]
    result = cli("simulate", "--peers", "1,16", *options)
    assert result.returncode == 1
    assert re.search(r"^1 +1 of 1 .*\n16 +0 of 1 +0\.5 +4\.0 ", result.stdout, re.MULTILINE)
    assert "--peers 16 --seed 0 failed: p" in result.stderr
    assert ">failed<" in plot.read_text()


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("--peers 16,x", "--peers takes numbers"),
        ("--peers 0", "--peers takes numbers"),
        ("--peers 1,024", "commas separate sizes"),
        ("--limit 0", "--limit must be"),
        ("--limit nan", "--limit must be"),
        ("--seeds 2 --trace", "--trace shows one run"),
        ("--peers 4,8 --out a.svg", "--out shows one run"),
        ("--plot hops.png", "must end in .svg"),
        ("--start corupt", "neither a file nor one of"),
        ("--start missing.csv", "missing.csv: cannot read"),
    ],
)
def test_bad_options_are_refused_before_any_work(invoke, words, complaint):
    with pytest.raises(InvalidInput, match=complaint):
        invoke(*words.split())


def test_the_progress_line_counts_the_wrong_edges_down_to_none(invoke, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0)
    monkeypatch.setattr(progress, "_SHARE_OF_TIME", float("inf"))
    lines = invoke("--peers", 8, "--protocol", "paper").stderr
    wrong = [int(n) for n in re.findall(r"8 peers: period [\d.]+, (\d+) wrong edge", lines)]
    assert wrong[0] > 14 and wrong[-1] == 0


def test_costly_progress_takes_little_of_the_time(monkeypatch):
    clock = SimpleNamespace(now=0.0, spent=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def costly():
        clock.now += 1
        clock.spent += 1
        return "counted"

    line = progress.ProgressLine()
    while clock.now < 1000:
        clock.now += 1
        line.show(costly)
    assert 0 < clock.spent <= 50


@pytest.mark.parametrize(
    ("stop", "status"),
    [
        (lambda pid: os.killpg(pid, signal.SIGINT), 130),
        (lambda pid: os.kill(pid, signal.SIGKILL), -signal.SIGKILL),
    ],
    ids=["ctrl-c", "killed"],
)
def test_a_sweep_that_is_stopped_leaves_no_worker(stop, status):
    words = ["simulate", "--protocol", "paper", "--peers", "2000", "--seeds", "3"]
    with subprocess.Popen(
        [*QUADPEER, *words],
        env=ENVIRONMENT,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as sweep:
        try:
            assert sweep.stderr.readline() == "0 of 3 runs finished\n"
            stop(sweep.pid)
            # The workers share the pipe, so it ends only when all of them have.
            _, errors = sweep.communicate(timeout=PATIENCE)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(sweep.pid, signal.SIGKILL)
    assert sweep.returncode == status
    assert "Traceback" not in errors
