"""Reads a mapping file whole, so that one run reports all its mistakes."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bridge import plugins
from bridge.alarms.model import ALARMS
from bridge.derived.layout import lay_out_derived
from bridge.derived.settings import DERIVED, MAX_DERIVED, DerivedSettings
from bridge.driver import NOTES, Driver, Known
from bridge.errors import UserError
from bridge.mapping import discovered
from bridge.mapping.config import CoreKeys, DeviceConfig, TagSettings
from bridge.mapping.document import read_file, read_tree
from bridge.mapping.endpoints import check_endpoints
from bridge.mapping.entries import Entries
from bridge.mapping.layout import Layout
from bridge.mapping.model import LoadedMapping, Overrides
from bridge.mapping.problems import KeyPath, Problems
from bridge.mapping.rules import RuleChecker
from bridge.mapping.size import TooLarge, room_for
from bridge.mapping.validation import validate
from bridge.redundancy.settings import REDUNDANCY, RedundancySettings
from bridge.server import ServerPlugin, installed_servers
from bridge.settings import DeviceSettings, Expose, unknown_key
from bridge.storage.folder import State
from bridge.tags import STATUS

VERSION = "1"
MAX_TAGS = 1_000_000
MAX_POINTS = 2_000_000
"""Also those that `expose: listed` makes no tags of."""
_SPARE_POINTS = 100_000
"""A driver may make some points that it does not offer."""
DEVICE_NAME = re.compile(r"\w[\w-]{0,63}")
TAG_NAME = re.compile(r"(?=.{1,128}$)[\w-]++(?:\.[\w-]++)*+")


def load(
    path: Path, state: State | None = None, overrides: Overrides | None = None, source: str | bytes | None = None
) -> LoadedMapping:
    """Raises `MappingError`. Reads the state folder, if there is one, and changes nothing in it."""
    problems = Problems(str(path))
    if source is None:
        source = read_file(path, problems)
    root = read_tree(path, problems, source)
    if not isinstance(root, dict):
        raise problems.fatal(1, "this is not a mapping. One starts with `version: 1` and has `devices:`.")
    loader = _Loader(path, state, overrides, problems)
    mapping = loader.read(root)
    problems.raise_any()
    loader.free_entries()
    mapping.warnings = problems.all
    mapping.sha256 = hashlib.sha256(
        source if isinstance(source, bytes) else source.encode(errors="replace")
    ).hexdigest()
    return mapping


def _redefines_status_tag(name: str, entry: Any) -> bool:
    """An entry may give a status tag an alarm, or the keys of a server, and nothing else."""
    if name.lower().partition(".")[0] != STATUS:
        return False
    if not isinstance(entry, dict):
        return True
    return any(key.lower() in TagSettings.known_keys() and key.lower() != "alarms" for key in entry)


class _Loader:
    def __init__(self, path: Path, state: State | None, overrides: Overrides | None, problems: Problems) -> None:
        self._mapping = LoadedMapping(path)
        self._state = state
        self._overrides = overrides
        self._problems = problems
        self._folder = path.absolute().parent
        self._servers = installed_servers()
        self._device_shapes = {k: v for s in self._servers.values() for k, v in s.device_keys.items()}
        self._tag_shapes = {k: v for s in self._servers.values() for k, v in s.tag_keys.items()}
        self._tag_keys = [*TagSettings.known_keys(), *self._tag_shapes]
        self._rules = RuleChecker(self._tag_shapes)
        self._claims: dict[str, str] = {}
        self._tag_tables: list[dict[str, Any]] = []
        self._tag_count = self._point_count = 0

    def read(self, root: dict[str, Any]) -> LoadedMapping:
        mapping = self._mapping
        keys = self._known(root, (), ["version", "devices", DERIVED, REDUNDANCY, *plugins.names("servers")])
        if "version" not in keys:
            self._problems.add(["version"], "this is required. Start the file with `version: 1`.")
        elif keys["version"] != VERSION:
            self._problems.add(["version"], f"this fieldbridge reads version {VERSION}, not {keys['version']!r:.20}.")
        devices = self._section(keys.get("devices"), ["devices"])
        for name, entry in devices.items():
            self._device(name, entry)
        if entries := self._section(keys.get(DERIVED), [DERIVED]):
            self._derived(entries, list(devices))
        if REDUNDANCY in keys:
            self._redundancy(keys[REDUNDANCY])
        for section in plugins.names("servers"):
            plugin = self._servers.get(section)
            if section in keys or (plugin and plugin.implied(mapping)):
                self._server(section, keys.get(section))
        check_endpoints(mapping, self._problems)
        for section, plugin in mapping.plugins.items():
            plugin.check(mapping.sections[section], mapping, self._state, self._problems)
        return mapping

    def free_entries(self) -> None:
        """One by one. If they all went with the file's tree, no other thread could run meanwhile."""
        for table in self._tag_tables:
            while table:
                table.popitem()

    def _redundancy(self, entry: Any) -> None:
        settings = self._mapping.redundancy = self._validate(RedundancySettings, entry, [REDUNDANCY])
        for key, message in settings.warnings() if settings else ():
            self._problems.add([REDUNDANCY, key], message, warning=True)
        for name, config in self._mapping.devices.items():
            for key, claim in ({} if config.derived else config.driver.local_claims(config.settings)).items():
                text = f"only this computer can reach {claim}. A standby needs its own way to the same equipment."
                self._problems.add(["devices", name, key], text, warning=True)

    def _server(self, section: str, entry: Any) -> None:
        plugin: type[ServerPlugin[Any]] | None = self._plugin("servers", section, [section])
        if plugin and (settings := self._validate(plugin.Settings, entry, [section])) is not None:
            self._mapping.plugins[section] = plugin
            self._mapping.sections[section] = settings

    def _device(self, name: str, entry: Any) -> None:
        mapping, path = self._mapping, ("devices", name)
        if not DEVICE_NAME.fullmatch(name):
            self._problems.add(path, "a device's name has up to 64 letters, digits, _ and -.")
            return
        entry = {key.lower(): value for key, value in self._section(entry, path).items()}
        if self._overrides is not None and name not in self._overrides:
            # Else a reload under --simulate would reach for real equipment.
            self._problems.add(path, "this device has no simulator running. Restart the bridge to add it.")
            return
        entry.update((self._overrides or {}).get(name, {}))
        core_keys = {key: entry[key] for key in CoreKeys.known_keys() if key in entry}
        entries = core_keys.pop("tags") if isinstance(entry.get("tags"), dict) else {}
        core = self._validate(CoreKeys, core_keys, path)
        tags = self._tags(name, entries)
        self._tag_tables.append(entries)
        self._server_keys(name, entry, path)
        driver = self._plugin("drivers", core.driver, (*path, "driver")) if core else None
        if driver is None:
            return
        own = driver.Settings.known_keys()
        keys = self._known(entry, path, [*own, *CoreKeys.known_keys(), *self._device_shapes])
        settings = self._validate(driver.Settings, {key: keys[key] for key in own if key in keys}, path)
        if settings is None:
            return
        if core.simulation and (simulator := self._plugin("simulators", core.driver, (*path, "simulation"))):
            mapping.simulations[name] = self._validate(simulator.Options, core.simulation, (*path, "simulation"))
        self._claim(name, driver.claims(settings))
        config = mapping.devices[name] = DeviceConfig(
            name,
            core.driver.lower(),
            driver,
            settings,
            core.worker,
            core.description,
            core.expose,
            core.writable,
            tags,
            core.enabled,
        )
        self._lay_out(config)

    def _derived(self, section: dict[str, Any], devices: list[str]) -> None:
        """The derived tags become the last device."""
        mapping = self._mapping
        if DERIVED in map(str.lower, devices):
            self._problems.add([DERIVED], f"a device is called {DERIVED} too. Rename it to use this section.")
            return
        if len(section) > MAX_DERIVED:
            self._problems.add([DERIVED], f"there may be at most {MAX_DERIVED:,} derived tags.")
            return
        self._server_keys(DERIVED, {key.lower(): value for key, value in section.items()}, (DERIVED,))
        names = [name for name in section if name.lower() not in self._device_shapes]
        entries = {name: entry for name in names if (entry := self._derived_tag(name, section[name]))}
        if not entries:
            return
        unchecked = [*(set(devices) - mapping.layouts.keys()), *(set(names) - entries.keys())]
        found = lay_out_derived(entries, mapping.layouts, unchecked=unchecked)
        for keys, message, used in found.faults:
            # As for a device's own tags, what was discovered may be out of date.
            doubtful = any(mapping.known[device].keys() - {NOTES} for device in used)
            self._problems.add((DERIVED, *keys), message, warning=doubtful)
        self._problems.has_derived = True
        no_driver: Any = Driver
        mapping.devices[DERIVED] = DeviceConfig(
            DERIVED, DERIVED, no_driver, DeviceSettings(), "", "Calculated from other tags", derived=entries
        )
        mapping.known[DERIVED], mapping.layouts[DERIVED] = {}, found.layout

    def _derived_tag(self, name: str, entry: Any) -> DerivedSettings | None:
        path = (DERIVED, name)
        if not TAG_NAME.fullmatch(name) or name.lower().partition(".")[0] in (STATUS, ALARMS):
            rule = f"has up to 128 letters, digits, _, - and dots, and does not start with {STATUS} or {ALARMS}."
            self._problems.add(path, f"a tag's name {rule}")
            return None
        entry = {"expression": entry} if isinstance(entry, str) else self._section(entry, path)
        keys = self._known(entry, path, [*DerivedSettings.known_keys(), *self._tag_shapes])
        self._take_server_tag_keys(f"{DERIVED}.{name}", keys, path)
        settings: DerivedSettings | None = self._validate(DerivedSettings, keys, path)
        return settings

    def _take_server_tag_keys(self, full_name: str, keys: dict[str, Any], path: KeyPath) -> None:
        """Read the keys that servers add to a tag, and remove them from `keys`."""
        for key, shape in self._tag_shapes.items():
            if key in keys and (value := self._validate(shape, keys.pop(key), (*path, key))) is not None:
                self._mapping.tag_keys.setdefault(key, {})[full_name.lower()] = value

    def _server_keys(self, name: str, entry: dict[str, Any], path: KeyPath) -> None:
        """Read the keys that servers add to a device."""
        mapping = self._mapping
        for key, shape in self._device_shapes.items():
            if key in entry and (value := self._validate(shape, entry[key], (*path, key))) is not None:
                mapping.device_keys.setdefault(key, {})[name] = value

    def _claim(self, name: str, claims: Mapping[str, str]) -> None:
        """No two devices may use the same port or card."""
        path = ("devices", name)
        for key, resource in claims.items():
            if (owner := self._claims.setdefault(resource, name)) != name:
                self._problems.add((*path, key), f"{resource} is already used by the device {owner}.")

    def _lay_out(self, config: DeviceConfig) -> None:
        mapping, name = self._mapping, config.name
        path = ("devices", name)
        mapping.known[name], layout = self._recall_within_limits(config)
        mapping.layouts[name] = layout
        for keys_to, message in layout.mistakes:
            # What was discovered may be out of date, and must not keep the bridge from asking again.
            self._problems.add((*path, *keys_to), message, warning=bool(mapping.known[name].keys() - {NOTES}))
        for keys_to, message in layout.doubts:
            self._problems.add((*path, *keys_to), message, warning=True)
        for warning in config.driver.mapping_warnings(config.settings, mapping.known[name], layout.tags):
            self._problems.add((*path, *warning.keys), warning.message, warning=True)

    def _recall_within_limits(self, config: DeviceConfig) -> tuple[Known, Layout]:
        tags = MAX_TAGS - self._tag_count
        points, limit = tags + _SPARE_POINTS, f"{MAX_TAGS:,} tags"
        if config.expose is Expose.LISTED:
            points, limit = MAX_POINTS - self._point_count, f"{MAX_TAGS:,} tags or {MAX_POINTS:,} points"
        message = f"the devices pass the limit of {limit}."
        try:
            with room_for(points, tags):
                known, layout = discovered.recall(self._state, config)
            self._tag_count += len(layout.tags)
            self._point_count += len(layout.offer.points)
            if self._tag_count <= MAX_TAGS:
                return known, layout
        except TooLarge:
            pass
        except MemoryError:
            self._mapping.layouts.clear()
            message = "the devices have more tags than fit into the memory."
        raise self._problems.fatal(self._problems.line(["devices", config.name]), message)

    def _tags(self, device: str, entries: Any) -> Entries:
        tags = Entries()
        for name, entry in entries.items():
            path = ("devices", device, "tags", name)
            if not TAG_NAME.fullmatch(name) or (name[0] == "_" and _redefines_status_tag(name, entry)):
                self._problems.add(
                    path,
                    f"a tag's name has up to 128 letters, digits, _, - and dots, and does not start with {STATUS}.",
                )
                continue
            if not isinstance(entry, dict):
                entry = {"address": entry} if isinstance(entry, str) else self._section(entry, path)
            if found := self._rules.split(entry):
                address, description, rules, server_keys = found
                if server_keys:
                    self._take_server_tag_keys(f"{device}.{name}", server_keys, path)
                tags.add(name, address, description, rules)
            elif settings := self._faulty_tag(f"{device}.{name}", entry, path):
                tags.add(name, settings.address, settings.description, settings)
        return tags

    def _faulty_tag(self, full_name: str, entry: dict[str, Any], path: KeyPath) -> TagSettings | None:
        """Report an entry's mistakes, and return what is left without them."""
        keys = self._known(entry, path, self._tag_keys)
        misspelt = any(key.lower() not in keys and not key.lower().startswith("x-") for key in entry)
        self._take_server_tag_keys(full_name, keys, path)
        settings: TagSettings | None = self._validate(TagSettings, keys, path)
        # Where `address` may be the misspelt key, taking the name for it would add a second mistake.
        return settings if settings is not None and (settings.address or not misspelt) else None

    def _section(self, entry: Any, path: KeyPath) -> dict[str, Any]:
        if entry is not None and not isinstance(entry, dict):
            self._problems.add(path, "must be a section with keys.")
        return entry if isinstance(entry, dict) else {}

    def _known(self, entry: dict[str, Any], path: KeyPath, known: list[str]) -> dict[str, Any]:
        """The `known` keys of `entry`, in lower case. The others are mistakes, but for `x-` keys."""
        keys = {}
        for key, value in entry.items():
            if key.lower() in known:
                keys[key.lower()] = value
            elif not key.lower().startswith("x-"):
                self._problems.add((*path, key), f"unknown key.{unknown_key(key, known).hint}")
        return keys

    def _validate(self, shape: Any, data: Any, path: KeyPath) -> Any:
        return validate(shape, data, path, self._problems, self._folder)

    def _plugin(self, group: plugins.Group, name: str, path: KeyPath) -> Any:
        try:
            return plugins.load(group, name)
        except UserError as error:
            self._problems.add(path, str(error))
            return None
