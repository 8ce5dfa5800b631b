"""`quadpeer.sim.simulate`: checks a program's arguments, places the peers, and makes one run."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike, fspath

from quadpeer.errors import InvalidInput
from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import Space, parse_space
from quadpeer.protocol.core import Core
from quadpeer.query.values import check_name
from quadpeer.sim.latency import LATENCIES
from quadpeer.sim.placement import sites_for
from quadpeer.sim.runs import experiment
from quadpeer.sim.runs.figures import Figures
from quadpeer.sim.start_file import peers_of
from quadpeer.sim.starts import read_start


def simulate(
    peers: int | Mapping[str, Sequence[float] | str] | None = None,
    *,
    protocol: str | type[Core] = "fast",
    start: str | PathLike[str] = "star",
    space: str = "unit",
    dimensions: int = 2,
    loss: float = 0.0,
    latency: str = "lan",
    seed: int = 0,
    limit: float | None = None,
    trace: Callable[[str], object] | None = None,
) -> Figures:
    """Run peers from `start` until they are legitimate or `limit` periods have passed.

    `peers` is a number of peers at random positions, or a position for each name. `protocol` is
    "fast", "paper" or a subclass of `Core`. `trace`, such as `print`, is given each line of the
    trace. The other arguments are the options of `quadpeer simulate`, and give the same run.
    """
    _check_protocol(protocol)
    if latency not in LATENCIES:
        raise InvalidInput(f"latency must be one of {', '.join(LATENCIES)}, not {latency!r:.40}")
    experiment.check_loss(loss, "loss")
    experiment.check_limit(limit, "limit")
    chosen, initial = parse_space(space, dimensions), read_start(fspath(start))
    if isinstance(peers, Mapping) and peers:
        sites = [_site(chosen, name, position) for name, position in peers.items()]
    elif peers is None or (isinstance(peers, int) and peers > 0):
        sites = sites_for(chosen, peers_of(initial, peers, experiment.DEFAULT_PEERS), seed)
    else:
        raise InvalidInput(
            f"peers must be a number from 1 up, or map names to positions, not {peers!r:.40}"
        )
    return experiment.simulate(
        chosen,
        sites,
        protocol=protocol,
        start=initial,
        loss=loss,
        latency=latency,
        seed=seed,
        limit=limit,
        trace=trace,
    )


def _check_protocol(protocol: object) -> None:
    is_named = isinstance(protocol, str) and protocol in experiment.PROTOCOLS
    if not (is_named or (isinstance(protocol, type) and issubclass(protocol, Core))):
        raise InvalidInput(
            "protocol must be 'fast', 'paper', or a subclass of Core that names its list_rules, "
            f"quad_rules or search_rules, not {protocol!r:.80}"
        )


def _site(space: Space, name: str, position: Sequence[float] | str) -> Site:
    return Site(check_name(name), space.position(position))
