"""Every peer's `left`, `right` and Q, with the area that each quad edge serves."""

from typing import NamedTuple

from quadpeer.api.results import Json, PeerInfo, Status
from quadpeer.client.crawler.survey import Survey
from quadpeer.geometry.keys import Area
from quadpeer.geometry.spaces import Bounds


class QuadEdge(NamedTuple):
    """The area at level i holds the keys that share exactly i leading bits with the holder's. An
    edge from a peer to itself, which only a corrupt state has, serves no area."""

    peer: PeerInfo
    level: int | None
    area: Bounds | None

    def to_json(self) -> Json:
        area = self.area and {"low": list(self.area[0]), "high": list(self.area[1])}
        return {"peer": self.peer.name, "level": self.level, "area": area}


class EdgesOfAPeer(NamedTuple):
    status: Status
    quad: list[QuadEdge]

    def to_json(self) -> Json:
        status = self.status
        return {
            "peer": status.peer.to_json(),
            "left": status.left and status.left.name,
            "right": status.right and status.right.name,
            "quad": [edge.to_json() for edge in self.quad],
        }


def rows_of(survey: Survey) -> list[EdgesOfAPeer]:
    """One for each peer, in list order."""
    space = survey.space

    def row(status: Status) -> EdgesOfAPeer:
        key = space.peer_key(status.anchor or status.peer.position, status.peer.name)
        quad = []
        for w in status.quad:
            if differing := key ^ space.peer_key(w.position, w.name):
                level = space.bits - differing.bit_length()
                quad.append(QuadEdge(w, level, space.bounds(Area.beside(key, level, space.bits))))
            else:
                quad.append(QuadEdge(w, None, None))
        return EdgesOfAPeer(status, quad)

    return [row(survey.statuses[site]) for site in survey.division.order]
