"""What the page is told about the overlay: its peers, their health, their edges and the cells."""

from typing import Literal, TypeAlias

from quadpeer.api.results import Absence, Json, PeerInfo, Status
from quadpeer.client.crawler.catalog import instances_of
from quadpeer.client.crawler.crawl import REFUSES
from quadpeer.client.crawler.survey import Survey, changing_anchor
from quadpeer.geometry.division import Cell
from quadpeer.web.pictures.plane import axis_names

View: TypeAlias = Literal["status", "protocol"]

_PROBLEMS_SHOWN = 20


def scene(survey: Survey, via: Status, view: View = "status") -> Json:
    """Peers come in the order ≺, and the silent ones after them. An edge is an index into these."""
    space = survey.space
    silent = sorted({w.address: w for w in survey.silent}.values(), key=lambda w: w.address)
    lost = {_key(each.peer): _gone(each, "lost") for each in survey.catalog.lost}
    unseen = {_key(each.peer): each for each in survey.catalog.unseen}
    # A lost peer that some edge still holds keeps its place among the silent ones.
    unanswering = [
        lost.pop(_key(w), {}) or _gone(unseen.pop(_key(w), Absence(w, "", False, [])), "silent")
        for w in silent
    ]
    for peer, shown in zip(silent, unanswering, strict=True):
        if peer in survey.catalog.refusing:
            shown |= {"state": "ready", "problem": f"it {REFUSES}", "instances": []}
    everyone = [*(status.peer for status in survey.statuses), *silent]
    index = {peer.address: number for number, peer in enumerate(everyone)}
    cuts, cell_of = _cuts(survey)
    changing = {peer.address for peer in changing_anchor(survey.statuses)}

    def edge(peer: PeerInfo | None) -> int | None:
        return index.get(peer.address) if peer else None

    peers = [
        {
            **status.peer.to_json(),
            **({"anchor": status.anchor} if status.anchor else {}),
            **({"changing": True} if status.peer.address in changing else {}),
            **({"problem": status.problem} if status.problem else {}),
            **({"gpsd": status.gpsd} if status.gpsd else {}),
            "instances": [instance.own_json() for instance in instances_of(status)],
            "state": status.state,
            "cell": cell_of[number],
            "left": edge(status.left),
            "right": edge(status.right),
            "quad": [index[w.address] for w in status.quad if w.address in index],
        }
        for number, status in enumerate(survey.statuses)
    ]
    return {
        "view": view,
        "cluster": via.cluster,
        "period": via.period,
        "space": {
            "name": space.name,
            "low": space.low,
            "high": space.high,
            "axes": space.axes,
            "labels": axis_names(space),
        },
        "slack": via.slack,
        "via": edge(via.peer),
        "legitimate": survey.legitimate,
        "problems": sorted(survey.problems)[:_PROBLEMS_SHOWN],
        "problem_count": len(survey.problems),
        "peers": peers,
        "silent": unanswering,
        "lost": list(lost.values()),
        "unseen": [_gone(each, None) for each in unseen.values()],
        "warnings": sorted(survey.warnings)[:_PROBLEMS_SHOWN],
        "cuts": cuts,
    }


def _key(peer: PeerInfo) -> tuple[str, str]:
    return peer.name, peer.address


def _gone(absence: Absence, state: str | None) -> Json:
    """With no state, it is shown as it last was, since it has only been missed for a moment."""
    change = {"state": state, "reason": None} if state else {}
    instances = [each.own_json() | change for each in absence.instances]
    return absence.peer.to_json() | {"state": state or "ready", "instances": instances}


def _cuts(survey: Survey) -> tuple[list[tuple[int, int, float]], dict[int, int]]:
    """The tree as cuts (cell, coordinate, middle), and the number of each peer's cell.

    Cell 0 is the whole space. Cut i makes cell 2i + 1 below its middle, and 2i + 2 above it.
    """
    space, division = survey.space, survey.division
    cuts: list[tuple[int, int, float]] = []
    cell_of: dict[int, int] = {}
    pending: list[tuple[int, Cell]] = [(0, division.root)]
    while pending:
        number, cell = pending.pop()
        if cell.halves and cell.depth < space.position_bits:
            axis = space.axes[cell.depth % space.dimensions]
            below, above = sorted(cell.halves, key=lambda half: half.low[axis])
            pending += [(2 * len(cuts) + 1, below), (2 * len(cuts) + 2, above)]
            cuts.append((number, axis, above.low[axis]))
        else:
            cell_of |= dict.fromkeys(division.order[cell.start : cell.stop], number)
    return cuts, cell_of
