"""What one run of the simulator measured, as values, as JSON and as text."""

from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass
class Figures:
    peers: int
    legitimate: bool  # it reached a legitimate state, and was still in one at the end
    periods: float  # until it first did, or the limit if it never did
    messages_per_peer: float
    idle_messages_per_peer_period: float
    hops_mean: float
    hops_max: int
    busiest_share: float
    searches_checked: int
    monotonic_violations: int
    depth: int  # of the tree, which bounds the hops of a search
    hops: dict[int, int]  # how many searches took each number of hops
    problems: list[str] = field(repr=False)  # a line for each edge that is wrong at the end
    violations: list[str] = field(repr=False)  # a line for each search that broke monotonicity

    @property
    def passed(self) -> bool:
        """Whether both checkers are satisfied."""
        return self.legitimate and not self.monotonic_violations

    def to_json(self) -> dict[str, Any]:
        values = asdict(self)
        del values["problems"], values["violations"]
        return values

    def __str__(self) -> str:
        verdict = "yes" if self.legitimate else "no"
        checked, violations = self.searches_checked, self.monotonic_violations
        rows = {
            "peers": f"{self.peers:,}",
            "legitimate": f"{verdict}, after {self.periods:g} periods",
            "wrong edges": _first_of(self.problems),
            "messages until then": f"{self.messages_per_peer:,g} a peer",
            "messages when idle": f"{self.idle_messages_per_peer_period:g} a peer a period",
            "depth of the tree": f"{self.depth}",
            "hops of a search": f"{self.hops_mean:g} on average, {self.hops_max} at most",
            "busiest peer": f"sees {self.busiest_share:.1%} of the searches",
            "monotonic searches": f"{checked:,} checked, {violations:,} violations",
            "first violation": self.violations[0] if self.violations else "",
        }
        width = max(map(len, rows))
        return "\n".join(f"{title:{width}}  {text}" for title, text in rows.items() if text)


def _first_of(problems: list[str]) -> str:
    return f"{len(problems):,}, such as {problems[0]}" if problems else ""
