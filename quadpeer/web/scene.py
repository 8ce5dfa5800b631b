"""What the page is told about the overlay: its peers, their edges and the quadtree's cells."""

from quadpeer.api.results import Json, PeerInfo, Status
from quadpeer.client.crawler.survey import Survey, changing_anchor
from quadpeer.geometry.division import Cell
from quadpeer.web.pictures.plane import axis_names

_PROBLEMS_SHOWN = 20


def scene(survey: Survey, via: Status) -> Json:
    """Peers come in the order ≺, and the silent ones after them. An edge is an index into these."""
    space = survey.space
    silent = sorted(survey.silent, key=lambda peer: peer.address)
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
            "state": status.state,
            "cell": cell_of[number],
            "left": edge(status.left),
            "right": edge(status.right),
            "quad": [index[w.address] for w in status.quad if w.address in index],
        }
        for number, status in enumerate(survey.statuses)
    ]
    return {
        "cluster": via.cluster,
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
        "silent": [peer.to_json() for peer in silent],
        "cuts": cuts,
    }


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
