"""Tells how the mappings of two bridges differ, from a checksum of each key. No I/O."""

import dataclasses
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, SecretStr

from bridge.mapping.model import LoadedMapping

Fingerprint = dict[str, dict[str, str]]
"""By section, such as `devices.cutter`, then by key."""

PER_COMPUTER = ("listen", "hosts", "reverse_connect", "client_id", "username", "password", "password_file", "tls")
"""The keys of servers that may rightly differ. So may the name of any file."""
MAX_KEYS = 10_000
MAX_LISTED = 20


def fingerprint(mapping: LoadedMapping, simulated: bool = False) -> Fingerprint:
    """Comments, the order of keys, and defaults that are written out make no difference. Slow for a large mapping."""
    sections: dict[str, dict[str, Any]] = {}
    for name, config in mapping.devices.items():
        keys = {field.name: getattr(config, field.name) for field in dataclasses.fields(config) if field.name != "tags"}
        keys["tags"] = keys.pop("entries")
        del keys["name"], keys["driver_name"], keys["settings"]
        keys["driver"] = config.driver_name
        if not simulated:  # each bridge's simulators have ports of their own
            keys |= dict(config.settings)
        keys |= {key: values[name] for key, values in mapping.device_keys.items() if name in values}
        sections[name if config.derived else f"devices.{name}"] = keys
    for section, settings in mapping.sections.items():
        sections[section] = {
            key: value for key, value in settings if key not in PER_COMPUTER and not isinstance(value, Path)
        }
    if mapping.redundancy:
        sections["redundancy"] = {"lease": mapping.redundancy.lease}
    sections["the tags' keys for servers"] = dict(mapping.tag_keys)
    if sum(map(len, sections.values())) > MAX_KEYS:
        return {"the mapping": {"content": _checksum(sections)}}
    return {
        section: {key: _checksum(value) for key, value in keys.items() if value is not None}
        for section, keys in sections.items()
    }


def differences(ours: Fingerprint, theirs: Fingerprint, partner: str) -> list[str]:
    if not ours or not theirs:
        return []  # one of them is still being worked out
    found = []
    for section in sorted(ours.keys() | theirs.keys()):
        here, there = ours.get(section), theirs.get(section)
        if there is None:
            found.append(f"{section} is missing on {partner}")
        elif here is None:
            found.append(f"{section} is only on {partner}")
        elif keys := sorted(key for key in here.keys() | there.keys() if here.get(key) != there.get(key)):
            found.append(f"{section} differs in {', '.join(keys)}")
    if len(found) > MAX_LISTED:
        found[MAX_LISTED:] = [f"and {len(found) - MAX_LISTED} more"]
    return found


def _checksum(value: Any) -> str:
    return f"{zlib.crc32(repr(_plain(value)).encode(errors='replace')):08x}"


def _plain(value: Any) -> Any:
    """The value in a form that has the same `repr` in every process."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, SecretStr):
        return None
    if isinstance(value, BaseModel):
        return [(key, _plain(item)) for key, item in vars(value).items() if item is not None]
    if isinstance(value, Mapping):
        return sorted(((str(key), _plain(item)) for key, item in value.items()), key=lambda pair: pair[0])
    if isinstance(value, set | frozenset):
        return sorted(map(repr, map(_plain, value)))
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if dataclasses.is_dataclass(value):
        return [_plain(getattr(value, field.name)) for field in dataclasses.fields(value)]
    return str(value)
