"""A whole mapping, checked."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bridge.driver import Known
from bridge.mapping.config import DeviceConfig
from bridge.mapping.layout import Layout
from bridge.mapping.problems import Problem
from bridge.redundancy.settings import RedundancySettings

Overrides = dict[str, dict[str, Any]]
"""Keys that replace the file's own, by device: this is how devices are pointed at simulators."""


@dataclass
class LoadedMapping:
    """A loaded mapping holds the checked devices and server sections of one mapping file."""

    path: Path
    devices: dict[str, DeviceConfig] = field(default_factory=dict)
    layouts: dict[str, Layout] = field(default_factory=dict)
    """Each device's tags, given what had been discovered when the file was read."""
    known: dict[str, Known] = field(default_factory=dict)
    plugins: dict[str, Any] = field(default_factory=dict)
    """The `ServerPlugin` class of each server that runs, by section."""
    sections: dict[str, Any] = field(default_factory=dict)
    """The settings of each server that runs."""
    device_keys: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The keys that servers add to devices: `device_keys["modbus_unit"]["cutter"]`."""
    tag_keys: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The keys that servers add to tags, by the tag's full name in lower case. Use `tag_key`."""
    simulations: dict[str, Any] = field(default_factory=dict)
    """The simulator's options, for each device that gives some."""
    redundancy: RedundancySettings | None = None
    warnings: list[Problem] = field(default_factory=list)
    sha256: str = ""
    """Of the file as it was read, the same as `sha256sum` prints."""

    def device_key(self, key: str, device: str) -> Any:
        return self.device_keys.get(key, {}).get(device)

    def tag_key(self, key: str, full_name: str) -> Any:
        return self.tag_keys.get(key, {}).get(full_name.lower())
