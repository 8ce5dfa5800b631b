"""A seeded virtual network that drives the daemon's own core, and checkers for its promises.

Time is counted in periods. `simulate` makes one run. To try a variant of the paper's rules,
subclass `BuildList`, `BuildQuadTree` or `SearchQuad`, name the subclass as the `list_rules`,
`quad_rules` or `search_rules` of a subclass of `Core`, and pass that as the `protocol`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from quadpeer.protocol.core import Core
    from quadpeer.protocol.paper.build_list import BuildList
    from quadpeer.protocol.paper.build_quad_tree import BuildQuadTree
    from quadpeer.protocol.paper.search_quad import SearchQuad
    from quadpeer.sim.runs.figures import Figures
    from quadpeer.sim.runs.library import simulate
else:
    _HOMES = {
        "Core": "protocol.core",
        "BuildList": "protocol.paper.build_list",
        "BuildQuadTree": "protocol.paper.build_quad_tree",
        "SearchQuad": "protocol.paper.search_quad",
        "Figures": "sim.runs.figures",
        "simulate": "sim.runs.library",
    }

    def __getattr__(name):
        # On first use, so that a command which only places peers does not load the protocol.
        if name in _HOMES:
            return getattr(import_module(f"quadpeer.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = ["BuildList", "BuildQuadTree", "Core", "Figures", "SearchQuad", "simulate"]
