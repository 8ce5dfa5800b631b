"""The docs' examples run, and their tables match the code."""

import dataclasses
import json
import re
import shlex
import subprocess
import sys

import pytest

from quadpeer import limits
from quadpeer.wire.layouts import KINDS
from tests.support import PATIENCE, ROOT, cli, free_port
from tests.trials.oracle.report import Wrong
from tests.trials.scenarios import overlay

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCE = ROOT / "quadpeer"


def page(name):
    return (ROOT / "docs" / name).read_text()


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize(
    ("program", "output"),
    list(
        zip(blocks(page("library.md"), "python"), blocks(page("library.md"), "text"), strict=True)
    ),
    ids=["two peers", "nearest cache"],
)
def test_the_library_guide(program, output):
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=PATIENCE
    )
    assert (result.stdout, result.returncode) == (output, 0), result.stderr


def test_the_commands_page(spawn):
    cluster = spawn("cluster", "--peers", 4, "--base-port", 0, "--http", 0)
    cluster.wait_for("Ctrl-C stops")
    via = re.search(r"--via (\S+)", cluster.stdout)[1]
    lines = "".join(blocks(page("commands.md"), "sh")).splitlines()
    assert len(lines) > 10
    for line in lines:
        result = cli(*shlex.split(line, comments=True)[1:], env={"QUADPEER_VIA": via})
        assert (result.returncode, bool(result.stdout)) == (0, True), line + result.stderr
    assert cluster.stop() == 0


def test_the_readmes_table_of_uses(run_peer, spawn, tmp_path):
    table = re.search(r"\| To \| Use \|.*?\n\n", PAGES[0].read_text(), re.DOTALL)[0]
    commands = [shlex.split(text) for text in re.findall(r"`(.*?)`", table)]
    flags = [word for first, *words in commands if first == "run" for word in words]
    # The flags stand as written, but for two ports, so that no server of this machine is touched.
    flags.insert(flags.index("--gpsd") + 1, f"127.0.0.1:{free_port()}")
    flags[flags.index("web=8080")] = f"web={free_port()}"
    peer = run_peer("oslo", "59.9,10.7", "--space=geo", *flags)
    ring = [[10, 59], [11, 59], [11, 60], [10, 59]]
    (tmp_path / "harbour.geojson").write_text(
        json.dumps({"type": "Polygon", "coordinates": [ring]})
    )
    asked = [words for first, *words in commands if first == "quadpeer"]
    assert len(asked) > 6 and all(first in ("run", "quadpeer") for first, *_ in commands)
    for words in asked:
        if words[0] == "watch":
            spawn(*words, "--via", peer.address).wait_for("synced")
        else:
            result = cli(*words, "--via", peer.address, cwd=tmp_path)
            assert result.returncode == 0, (words, result.stderr)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    assert path.name == "README.md" or f"({path.relative_to(ROOT)})" in PAGES[0].read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", path.read_text()):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_limits_page_has_every_limit():
    listed = re.findall(r"^\| `(\w+)` \| ([\d,.]+) \|", page("limits.md"), re.MULTILINE)
    assert {name: float(value.replace(",", "")) for name, value in listed} == {
        name: value for name, value in vars(limits).items() if name.isupper()
    }


def test_the_wire_page_has_every_message():
    for message, kind in KINDS.items():
        fields = ", ".join(field.name for field in dataclasses.fields(message))
        assert f"| {kind} | {message.__name__} | {fields} |" in page("wire.md")


def test_the_architecture_page_matches_the_layout():
    text = page("architecture.md")
    folders = {f"{p.parent.relative_to(SOURCE)}/" for p in SOURCE.glob("*/**/__init__.py")}
    assert set(re.findall(r"^\| `([\w/]+/)`", text, re.MULTILINE)) == folders
    modules = SOURCE.glob("protocol/*/[a-z]*.py")
    assert [m.stem for m in modules if f"`{m.stem}`" not in text] == []


def test_no_folder_has_more_than_twelve_modules():
    folders = [SOURCE, *(p.parent for p in SOURCE.glob("*/**/__init__.py"))]
    assert [folder.name for folder in folders if len(list(folder.glob("*.py"))) > 12] == []


def test_the_mechanism_on_the_architecture_page_works():
    (source,) = blocks(page("architecture.md"), "python")
    exec(source, names := {})
    network = overlay(3, seed=1)
    counters = [
        host.core.plug(names["Loneliness"](host.core.links)) for host in network.hosts.values()
    ]
    for host in list(network.hosts.values())[1:]:
        network.leave(host)
    network.run(5)
    assert counters[0].periods >= 4


def test_the_table_of_promises_names_every_check_and_no_other():
    section = page("membership.md").split("## What is promised")[1].split("\n## ")[0]
    rows = [line for line in section.splitlines() if line.startswith("| ")][1:]
    checks = [re.findall(r"`(\w+)`", row.split("|")[-2]) for row in rows]
    assert all(checks)
    tests = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    named = {name for row in checks for name in row if f"def {name}(" not in tests}
    assert named == {check.name for check in Wrong} - {"STOPPED", "EXCEPTION"}


def test_the_protocol_page_names_code_that_exists():
    code = "".join(path.read_text() for path in SOURCE.rglob("*.py"))
    named = re.findall(r"`([A-Z]\w+)\.(\w+)`", page("protocol.md"))
    assert len(named) > 10
    for cls, member in named:
        body = re.search(rf"^class {cls}\b.*?(?=^\S)", code, re.MULTILINE | re.DOTALL)[0]
        assert re.search(rf"(def |self\.){member}\b", body), (cls, member)
