"""The entries under a device's `tags`, of which there can be a great many."""

import marshal
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

from bridge.mapping.config import TagSettings

_PART = 2000

Row = tuple[str, str | None, str | None, TagSettings]
"""An entry's name, its address, its description, and its rules."""


class Entries(Mapping[str, TagSettings]):
    """The entries of one device, by name.

    Most entries differ only in their address and description. All their other keys are their *rules*, which are
    checked once and held once. A whole `TagSettings` is made only for whoever asks for one.
    """

    _distinct: Sequence[TagSettings] = ()
    """The different rules among the first `_surveyed` entries."""
    _surveyed = 0

    def __init__(self) -> None:
        self._names: list[str] = []
        self._addresses: list[str | None] = []
        self._descriptions: list[str | None] = []
        self._rules: list[TagSettings] = []
        self._places: dict[str, int] = {}

    @classmethod
    def of(cls, entries: Mapping[str, TagSettings]) -> "Entries":
        if isinstance(entries, Entries):
            return entries
        made = cls()
        for name, entry in entries.items():
            made.add(name, entry.address, entry.description, entry)
        return made

    def add(self, name: str, address: str | None, description: str | None, rules: TagSettings) -> None:
        self._names.append(name)
        self._addresses.append(address)
        self._descriptions.append(description)
        self._rules.append(rules)

    def rows(self) -> Iterator[Row]:
        return zip(self._names, self._addresses, self._descriptions, self._rules, strict=True)

    def with_key(self, key: str) -> dict[str, Any]:
        """By name, the value of one of the rules, for the entries that give it."""
        if len(self._names) != self._surveyed:
            self._distinct = list({id(rules): rules for rules in self._rules}.values())
            self._surveyed = len(self._names)
        if all(getattr(rules, key) is None for rules in self._distinct):
            return {}
        pairs = zip(self._names, self._rules, strict=True)
        return {name: value for name, rules in pairs if (value := getattr(rules, key)) is not None}

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __getitem__(self, name: str) -> TagSettings:
        if len(self._places) != len(self._names):
            self._places = {name: place for place, name in enumerate(self._names)}
        place = self._places[name]
        own = {"address": self._addresses[place], "description": self._descriptions[place]}
        return self._rules[place].model_copy(update={key: text for key, text in own.items() if text is not None})

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Entries):
            return super().__eq__(other)
        if self._names != other._names:
            # Only their order may differ, which is seldom so.
            return len(self) == len(other) and set(self._names) == set(other._names) and super().__eq__(other)
        if self._addresses != other._addresses or self._descriptions != other._descriptions:
            return False
        pairs = {(id(ours), id(theirs)): (ours, theirs) for ours, theirs in zip(self._rules, other._rules, strict=True)}
        return all(ours == theirs for ours, theirs in pairs.values())

    def __repr__(self) -> str:
        return repr(dict(self))

    def __getstate__(self) -> tuple[list[bytes], list[TagSettings]]:
        """`marshal` is quicker than `pickle`. It gets small parts, as no other thread runs while it works on one."""
        columns = self._names, self._addresses, self._descriptions
        starts = range(0, len(self), _PART)
        return [marshal.dumps([column[at : at + _PART] for column in columns], 2) for at in starts], self._rules

    def __setstate__(self, state: tuple[list[bytes], list[TagSettings]]) -> None:
        parts, self._rules = state
        self._names, self._addresses, self._descriptions, self._places = [], [], [], {}
        for part in parts:
            names, addresses, descriptions = marshal.loads(part)
            self._names += names
            self._addresses += addresses
            self._descriptions += descriptions

    def for_worker(self) -> Self:
        """With empty descriptions, as a worker has no use for them."""
        entries = type(self)()
        entries._names, entries._addresses, entries._rules = self._names, self._addresses, self._rules
        entries._descriptions = [None if text is None else "" for text in self._descriptions]
        return entries
