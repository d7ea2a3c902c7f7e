"""What a benchmark is told, and what it gives."""

import statistics
from typing import NamedTuple


class Size(NamedTuple):
    """The defaults are those of docs/performance.md."""

    tags: int = 10_000
    """The large plant has ten times as many."""
    seconds: float = 1.0
    """Of one window of measurement."""
    rounds: int = 5
    """Windows, of which the median counts."""
    writes: int = 40
    watchdog_seconds: float = 300.0
    history_samples: int = 1_000_000
    baseline: str = ""
    """The command of the release to compare with."""


class Figure(NamedTuple):
    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None
    spread: tuple[float, float] | None = None
    """The lowest and the highest of the rounds."""

    @property
    def missed(self):
        low, high = self.at_least, self.at_most
        return (low is not None and not self.value >= low) or (high is not None and not self.value <= high)

    def __str__(self):
        digits = 0 if isinstance(self.value, int) or self.value >= 1000 else 1 if self.value >= 10 else 3
        line = f"  {self.name:<72}{self.value:>12,.{digits}f} {self.unit:<10}"
        for words, bound in (("at least", self.at_least), ("at most", self.at_most)):
            if bound is not None:
                line += f"{words} {bound:.3g}: {'MISSED' if self.missed else 'met'}"
        if self.spread:
            line += f"  (rounds: {self.spread[0]:.3g} to {self.spread[1]:.3g})"
        return line.rstrip()


def ratio(name, ours, theirs, **target):
    """The median of each round's own ratio. A noisy spell of the machine hits both halves of a round."""
    each = [one / other for one, other in zip(ours, theirs, strict=True)]
    return Figure(name, statistics.median(each), "x", spread=(min(each), max(each)), **target)


class Wrong(Exception):
    """What a server delivered is not what it should have. No figure counts then."""


def require(condition, complaint):
    if not condition:
        raise Wrong(complaint)
