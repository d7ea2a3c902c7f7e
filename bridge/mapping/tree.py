"""YAML text to tables, lists and strings with their lines. `OFF`, `010` and `1:20` stay as typed."""

import os
import re
from collections.abc import Callable
from typing import Any

import yaml
from yaml import MappingEndEvent, MappingStartEvent, ScalarEvent

from bridge.errors import suggest
from bridge.mapping.problems import SECRETS, Items, Problems, Table, fold, is_secret

MAX_DEPTH = 32
MAX_NODES = 2_000_000
"""Counted with every alias expanded."""

_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels."
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = {"", "~", "null", "Null", "NULL"}
_NAMES_A_SECRET = re.compile("|".join(SECRETS))
_MAX_PLAIN_KEYS = 1000
_VARIABLE = re.compile(r"\$(\$)\{|\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}|\$\{")
_ODD_SPACE = re.compile(r"^[ \u00a0]*\u00a0|[:-]\u00a0", re.MULTILINE)


def parse(text: str, problems: Problems) -> Any:
    try:
        return _Builder(_LOADER(text).get_event, problems).document()
    except yaml.MarkedYAMLError as error:
        line = (error.problem_mark.line if error.problem_mark else 0) + 1
        if "nesting depth" in str(error.problem):  # the parser's own limit, met while it looked ahead
            raise problems.fatal(line, _TOO_DEEP) from None
        where = ""
        if error.context_mark and error.context_mark.line + 1 != line:
            where = f" ({error.context} that starts on line {error.context_mark.line + 1})"
        raise problems.fatal(line, f"not valid YAML: {error.problem}{where}.{_advice(text, line)}") from None
    except yaml.reader.ReaderError as error:
        line = text.encode()[: error.position].count(b"\n") + 1
        raise problems.fatal(line, "there is a control character here. Is this a text file?") from None


def _advice(text: str, line: int) -> str:
    source = "".join(text.split("\n")[line - 1 : line])
    if source.startswith("```"):
        return " Remove the ``` lines that came with the text."
    if "\t" in source:
        return " Indent with spaces, not tabs."
    if _ODD_SPACE.search(text):
        return " The file has no-break spaces, as text copied from a web page does. Replace them with spaces."
    if "${" in source or "*" in source:
        return ' Put a value with ${...} or * in quotes: "${PORT}".'
    return ""


class _Builder:
    def __init__(self, next_event: Callable[[], Any], problems: Problems) -> None:
        self._next_event = next_event
        self._problems = problems
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._plain_keys: dict[str, str] = {}
        """Keys that need no second look: in lower case, and no secret. All tables share one copy of each."""
        self._nodes = 0
        self._deepest = 0

    def document(self) -> Any:
        roots: list[Any] = []
        for event in iter(self._next_event, None):
            if isinstance(event, yaml.NodeEvent):
                node = self._node(event, ())
                if node is not None and roots:
                    raise self._problems.fatal(_line(event), "a second YAML document starts here.")
                if node is not None:
                    roots.append(node)
        return roots[0] if roots else None

    def _node(self, event: Any, path: tuple[str, ...]) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                # Not quoted back: it may be a password, also under an `x-` key or in a list.
                hint = suggest(str(event.anchor), self._anchors)
                advice = "Put a pattern or a password that starts with * in quotes."
                raise self._problems.fatal(_line(event), f"the word after * names no anchor above it.{hint} {advice}")
            node, size, height = self._anchors[event.anchor]
            self._count(event, size, len(path) + height)
            return node
        before, deepest = self._nodes, self._deepest
        self._deepest = 0
        self._count(event, 1, len(path))
        if isinstance(event, yaml.ScalarEvent):
            node = self._scalar(event, path)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = self._items(path)
        else:
            node = self._table(path)
        if event.anchor:
            self._anchors[event.anchor] = node, self._nodes - before, self._deepest - len(path)
        self._deepest = max(deepest, self._deepest)
        return node

    def _count(self, event: Any, nodes: int, depth: int) -> None:
        self._nodes += nodes
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise self._problems.fatal(_line(event), _TOO_DEEP)
        if self._nodes > MAX_NODES:
            raise self._problems.fatal(
                _line(event), f"with its aliases expanded, the file passes the limit of {MAX_NODES:,} values."
            )

    def _scalar(self, event: Any, path: tuple[str, ...]) -> str | None:
        def substitute(match: re.Match[str]) -> str:
            escape, name, default = match.groups()
            if escape:
                return "${"
            value = os.environ.get(name or "")
            if value or (value is not None and default is None):
                return value
            if default is None:
                fault = f"the environment variable {name} is not set" if name else "${ needs a name and a }"
                if name and path and is_secret(path[-1]) and match[0] != text:
                    fault = "this has ${...} in it, and no such environment variable is set. Write $${ for a plain ${"
                self._problems.add(path, f"{fault}.", line=_line(event))
                unset.append(name)
                return match[0]
            return default

        text: str = event.value
        if not (event.style or text) and (event.tag or event.anchor) and path and is_secret(path[-1]):
            advice = "Put a password that starts with ! or & in quotes."
            self._problems.add(path, f"YAML reads this as empty. {advice}", warning=True, line=_line(event))
        if not event.style and text in _NULLS:
            return None
        if "${" not in text:
            return text
        unset: list[str] = []
        text = _VARIABLE.sub(substitute, text)
        if unset:
            self._problems.excuse(path)
        return text

    def _items(self, path: tuple[str, ...]) -> Items:
        items = Items()
        while not isinstance(event := self._next_event(), yaml.SequenceEndEvent):
            items.lines.append(_line(event))
            items.append(self._node(event, (*path, str(len(items)))))
        return items

    def _table(self, path: tuple[str, ...]) -> Table:
        """Nearly all of a large file passes through this loop, so it takes plain keys and values itself."""
        table = Table()
        places: list[Any] = []
        table.places = places
        next_event, plain_keys = self._next_event, self._plain_keys
        merged: tuple[Table, ...] = ()
        respelt: set[str] = set()  # the folded form of each key that has another
        secret_line, depth = 0, len(path)
        event: Any
        value: Any
        while type(event := next_event()) is ScalarEvent:
            line, start = event.start_mark.line + 1, next_event()  # type: ignore[union-attr]
            folded = key = plain_keys.get(event.value, "")
            if not key or line == secret_line:
                key = event.value
                folded, secret_line = self._read_key(event, start, path, secret_line)
            is_usual = not start.anchor and depth < MAX_DEPTH and self._nodes < MAX_NODES
            if is_usual and type(start) is ScalarEvent and (value := start.value) not in _NULLS and "${" not in value:
                self._nodes += 1
            elif is_usual and type(start) is MappingStartEvent:
                self._nodes += 1
                value = self._table((*path, key))
            else:
                value = self._node(start, (*path, key))
            if key == "<<":
                merged += self._tables_to_merge(value, line)
            elif folded in table or folded in respelt:
                first = table.lines[folded][1]
                self._problems.add((*path, key), f"duplicate key; the first is on line {first}.", line=line)
            else:
                table[key] = value
                places += key, line
                if folded != key:
                    respelt.add(folded)
        if type(event) is not MappingEndEvent:
            raise self._problems.fatal(_line(event), "a key must be a plain word or number.")
        if depth >= self._deepest:
            self._deepest = depth + bool(table)
        table.places = tuple(places)  # in half the memory
        if merged:
            _merge(table, merged)
        return table

    def _read_key(self, event: Any, value: Any, path: tuple[str, ...], secret_line: int) -> tuple[str, int]:
        """Returns the folded key, and the line of the table's latest secret."""
        key = event.value
        folded = key if key.islower() else fold(key)
        follows_secret = secret_line and secret_line == _line(event)
        if follows_secret or _NAMES_A_SECRET.search(folded):
            if _is_part_of_secret(event, value, bool(follows_secret)) and not _is_free_form(path):
                advice = "Put a space after the colon, and the password in quotes."
                raise self._problems.fatal(_line(event), f"a password is not read as one value here. {advice}")
            return folded, _line(event) if is_secret(key) else secret_line
        if folded == key:
            if len(self._plain_keys) >= _MAX_PLAIN_KEYS:
                self._plain_keys.clear()
            self._plain_keys[key] = key
        return folded, secret_line

    def _tables_to_merge(self, value: Any, line: int) -> tuple[Table, ...]:
        sources = tuple(value) if isinstance(value, Items) else (value,)
        if not all(isinstance(source, Table) for source in sources):
            raise self._problems.fatal(line, "<< takes a section with keys, or a list of them.")
        return sources


def _merge(table: Table, sources: tuple[Table, ...]) -> None:
    present, places = set(map(fold, table)), list(table.places)
    for source in sources:
        for folded, place in source.lines.items():
            if folded not in present:
                present.add(folded)
                table[place[0]] = source[place[0]]
                places += place
    table.places = tuple(places)


def _is_free_form(path: tuple[str, ...]) -> bool:
    """Whether the keys here are the user's own names."""
    return any(step.lower().startswith("x-") or step.lower() == "devices" for step in path)


def _is_part_of_secret(key: Any, value: Any, follows_secret: bool) -> bool:
    """In `{password:abc}` and `{password: a,bc}`, YAML makes a key of the password, which an error would then show."""
    name, *rest = re.split("[:= ]", key.value)
    if rest and is_secret(name):
        return True
    has_no_colon: bool = value.start_mark.index == key.end_mark.index
    return follows_secret and has_no_colon


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def plain(node: Any) -> Any:
    """Without the lines: ordinary dictionaries and lists."""
    if isinstance(node, dict):
        return {key: plain(value) for key, value in node.items()}
    return [plain(item) for item in node] if isinstance(node, list | tuple) else node


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def text(self, text: str) -> yaml.ScalarNode:
        """Digits, true and false need no quotes, as all scalars are read as text anyway."""
        if re.fullmatch(r"[1-9][0-9]*|0", text):
            kind = "int"
        elif text in ("true", "false"):
            kind = "bool"
        else:
            kind = "str"
        style = None if text.isprintable() else '"'
        return self.represent_scalar(f"tag:yaml.org,2002:{kind}", text.replace("${", "$${"), style)


_Dumper.add_multi_representer(str, _Dumper.text)
_Dumper.add_representer(str, _Dumper.text)


def dump(root: dict[str, Any], open_levels: int = 2) -> str:
    """YAML that `parse` reads back the same. Below `open_levels`, a section of plain values takes one line."""
    dumper = _Dumper(None, default_flow_style=None, sort_keys=False)  # type: ignore[arg-type]
    top = dumper.represent_data(plain(root))
    level = [top]
    for _ in range(open_levels):
        tables = [node for node in level if isinstance(node, yaml.MappingNode)]
        for table in tables:
            table.flow_style = False
        level = [value for table in tables for _, value in table.value]
    text: str = yaml.serialize(top, Dumper=_Dumper, allow_unicode=True, width=110)
    return text
