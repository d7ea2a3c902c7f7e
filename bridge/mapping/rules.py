"""Checks the entries under `tags`, and does so only once for all that have the same rules."""

from collections.abc import Collection
from typing import Any

from pydantic import ValidationError

from bridge.mapping.config import TagSettings

MAX_REMEMBERED = 4096

Parts = tuple[str | None, str | None, TagSettings, dict[str, Any]]
"""An entry's address, description and rules, and the keys that it has for servers, which are not checked yet."""


class RuleChecker:
    """A rule checker serves one reading of one file."""

    def __init__(self, server_keys: Collection[str]) -> None:
        self._server_keys = server_keys
        self._checked: dict[tuple[Any, ...], TagSettings] = {}

    def split(self, entry: dict[str, Any]) -> Parts | None:
        """None if the entry has a mistake."""
        address = description = None
        rules: list[tuple[str, object]] = []
        for_servers = {}
        for key, value in entry.items():
            key = key.lower()
            if key == "address" and type(value) is str:
                address = value
            elif key == "description" and type(value) is str:
                description = value
            elif key in self._server_keys:
                for_servers[key] = value
            elif key.startswith("x-"):
                continue
            elif type(value) is str:
                rules.append((key, value))
            else:
                rules.append((key, (repr(value),)))  # never equal to a piece of text
        checked = self._checked.get(as_typed := tuple(rules))
        if checked is None:
            wanted = {key for key, _ in rules}
            try:
                checked = TagSettings.model_validate({k: v for k, v in entry.items() if k.lower() in wanted}).compact()
            except ValidationError:
                return None
            if len(self._checked) >= MAX_REMEMBERED:
                self._checked.clear()
            self._checked[as_typed] = checked
        return address, description, checked, for_servers
