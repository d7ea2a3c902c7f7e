"""Collects the mistakes in a mapping, each with its line."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from bridge.errors import UserError
from bridge.text import hide_credentials, printable

KeyPath = Sequence[str | int]
SECRETS = ("password", "passphrase", "secret", "token")


class Table(dict[str, Any]):
    """A YAML mapping that knows the line of each key."""

    __slots__ = ("_lines", "places")

    places: Sequence[Any]
    """Each key, followed by its line."""
    _lines: dict[str, tuple[str, int]]

    @property
    def lines(self) -> dict[str, tuple[str, int]]:
        """Each key and its line, by `fold(key)`. Few tables are ever asked, so this is made only then."""
        if not hasattr(self, "_lines"):
            self._lines = {}
        places = getattr(self, "places", [])[2 * len(self._lines) :]
        self._lines.update((fold(key), (key, line)) for key, line in zip(places[::2], places[1::2], strict=True))
        return self._lines


class Items(list[Any]):
    """A YAML sequence that knows the line of each item."""

    __slots__ = ("lines",)

    def __init__(self) -> None:
        self.lines: list[int] = []


def fold(key: str | int) -> str:
    """Keys that differ only in letter case or leading zeros are the same key."""
    text = str(key).lower()
    return text.lstrip("0") or "0" if text.isdigit() else text


def is_secret(key: str) -> bool:
    """Whether a key's value must stay out of messages."""
    return key.lower().endswith(SECRETS)


def follow(node: Any, step: str | int) -> tuple[str | int, int] | None:
    """The key or index under which `node` holds `step`, and its line."""
    if isinstance(node, Table):
        return node.lines.get(fold(step))
    if isinstance(node, Items) and str(step).isdigit() and int(step) < len(node.lines):
        return int(step), node.lines[int(step)]
    return None


class Problem(NamedTuple):
    """A problem is one mistake or warning, with its file, line and key."""

    file: str
    line: int
    key: str
    message: str
    warning: bool = False

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        severity = "warning" if self.warning else ""
        return printable(": ".join(filter(None, [place, severity, self.key, self.message])))


class MappingError(UserError):
    """A mapping error reports all problems of a file that has a mistake."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        super().__init__("\n".join(map(str, problems)))
        self.problems = problems


class Problems:
    """The problem list collects the mistakes and warnings of one file."""

    LIMIT = 1000
    """Past this many, more would not help anybody."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.root: Any = None
        self.has_derived = False
        """Servers then report on `devices.derived`, which stands in the file as the section `derived`."""
        self._found: dict[Problem, None] = {}
        self._warnings = 0
        self._excused: set[tuple[str, ...]] = set()

    def add(self, path: KeyPath, message: str, *, warning: bool = False, line: int = 0) -> None:
        """Note a mistake at the keys `path`. Its line is that of the last of them that is in the file."""
        if self.has_derived and tuple(path[:2]) == ("devices", "derived"):
            path = ("derived", *(path[3:] if tuple(path[2:3]) == ("tags",) else path[2:]))
        if self._excused and tuple(map(fold, path)) in self._excused:
            return
        if warning:
            self._warnings += 1
            if self._warnings > self.LIMIT:  # however many there are, they never stop a mapping
                return
        key = hide_credentials(".".join(map(str, path)))
        self._found[Problem(self.file, line or self.line(path), key, hide_credentials(message), warning)] = None
        if len(self._found) - min(self._warnings, self.LIMIT) >= self.LIMIT:
            raise self.fatal(0, f"has more than {self.LIMIT} mistakes; these are the first.")

    def excuse(self, path: KeyPath) -> None:
        """The value at `path` is a stand-in for one already reported: say no more about it."""
        self._excused.add(tuple(map(fold, path)))

    def line(self, path: KeyPath) -> int:
        node, line = self.root, 1
        for step in path:
            if found := follow(node, step):
                node, line = node[found[0]], found[1]
        return line

    def fatal(self, line: int, message: str) -> MappingError:
        """The error for a mistake after which nothing more can be checked."""
        return MappingError([*self.all, Problem(self.file, line, "", message)])

    @property
    def all(self) -> list[Problem]:
        return sorted(self._found, key=lambda problem: problem.line)

    def raise_any(self) -> None:
        if any(not problem.warning for problem in self._found):
            raise MappingError(self.all)
